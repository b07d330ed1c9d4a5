"""`Dynamics`: how a year follows the last, as a model hands it to forecasts and closed loops."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from jax import Array

from admbpy.model.array_types import Numbers
from admbpy.model.distributions import Distribution


@dataclass(frozen=True)
class Dynamics:
    """What a model's method `dynamics` returns. It runs after `procedure`, and can use what that set on `self`.

    Each argument of that method receives the quantity that was reported under its name. Reports named `Bmsy` and
    `Fmsy` become the reference points of the Kobe probabilities.

    Args:
        step: `step(state, fishing, deviation)` returns the state a year later and the catch taken. Pass the
            function that `procedure` uses, so that the dynamics are written once.
        state: A number or an array: the stock at the start of `year`.
        year: The first year to run forward.
        F, catch: The latest fishing mortality, which multipliers apply to, and the latest total catch.
        by: What `fishing` is. With "catch", F means the catch over the `exploitable` biomass.
        sd: The standard deviation of `deviation`, which is normal. An array gives an array of deviations.
        biomass: `biomass(state, F)` is what rules and risks refer to, such as the spawning biomass. By default it
            is the sum of the state.
        exploitable: `exploitable(state)`, if that is not the biomass.
        recruits: Past recruitments, the last of them that of `year`, if the state begins with the recruits. They
            allow resampling and per-recruit reference points.
        observe: `observe(state, F)` gives, by the name of each input, the distribution of a year's observations.
        fished: Whether the data already hold the catch of `year`, so that it is always fished at `F`.
        random_walk: Whether recruitment wanders without limit, so that the stock has no long run.

    >>> class Stock(ad.Model):
    ...     catch, index = ad.Data("year"), ad.Data("year")
    ...     first, growth = ad.Parameter(500.0, lower=0), ad.Parameter(1.1, lower=0)
    ...
    ...     def step(self, biomass, catch, deviation=0.0):
    ...         return ad.fisheries.take_catch(self.growth * biomass, catch)
    ...
    ...     def procedure(self):
    ...         self.B = ad.fisheries.run_years(self.step, self.first, self.catch)[0]
    ...         self.observe("index", ad.LogNormal(jnp.log(self.B[:-1]), 0.1))
    ...
    ...     def dynamics(self):
    ...         last = self.catch[-1]
    ...         return ad.Dynamics(self.step, self.B[-1], year=3, F=last / self.B[-2], catch=last)
    >>> fit = Stock(catch=[50, 50, 50], index=[500, 550, 610]).fit()
    >>> fit.forecast(catch=82, years=1, uncertainty=None).values("biomass").round().tolist()
    [[[682.0, 736.0]]]
    """

    step: Callable[..., tuple[Array, Array]]
    state: Numbers
    _: KW_ONLY
    year: int
    F: Numbers
    catch: Numbers
    by: Literal["catch", "F"] = "catch"
    sd: Numbers = 0.0
    biomass: Callable[..., Array] | None = None
    exploitable: Callable[[Array], Array] | None = None
    recruits: Array | np.ndarray | None = None
    observe: Callable[[Array, Array], Mapping[str, Distribution]] | None = None
    fished: bool = False
    random_walk: bool = False
