"""The methods of `Fit` that sample its posterior."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.core.parameters import Vector
from admbpy.core.starts import starting_point
from admbpy.results.estimates import Estimates
from admbpy.search.phases import Optimum

if TYPE_CHECKING:
    from admbpy.results.posterior import Posterior


class SamplingMethods(Estimates):
    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: int | None = None,
        method: Literal["nuts", "metropolis"] = "nuts",
        warmup: int | None = None,
        thin: int | None = None,
        random_effects: Literal["sample", "integrate"] = "sample",
        start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        target_acceptance: float | None = None,
        max_depth: int = 10,
        progress: bool = True,
    ) -> "Posterior":
        """Draws from the posterior exp(-objective): flat within its bounds for a parameter with no prior.

        Each chain takes `warmup` steps that are thrown away, then keeps `draws` steps, one in every `thin`.
        For NUTS these are 1000 and 1 by default, and for `method="metropolis"` 10 times that for each
        dimension. With `random_effects="integrate"` the chains move in the parameters alone, under the
        Laplace approximation. `start` gives values by name, for all chains or in a list with one entry a
        chain; without it they start scattered around the estimates. Without a `seed` one is chosen, and
        shown in the printout.

        A posterior with problems is returned all the same, with an `AdmbpyWarning`.
        """
        from admbpy.inference.mcmc import run
        from admbpy.inference.mcmc.plan import Plan
        from admbpy.results.posterior import Posterior

        optimum = self._live("Sampling")
        plan = Plan(
            chains=chains,
            seed=secrets.randbits(32) if seed is None else seed,
            method=method,
            random_effects=random_effects,
            warmup=warmup,
            thin=thin,
            target_acceptance=target_acceptance,
            max_depth=max_depth,
        )
        starts = None
        if start is not None:
            each = start if isinstance(start, list | tuple) else [start] * plan.chains
            starts = [_point(optimum, values) for values in each]
        made = run.sample(optimum, plan, draws, starts=starts, progress=progress)
        return Posterior(made, optimum, dict(self.provenance))._warned()


def _point(optimum: Optimum, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """The estimates, with `values` in place of some."""
    from admbpy.inference.mcmc.geometry import balanced
    from admbpy.inference.mcmc.target import Target

    if not isinstance(values, Mapping):
        raise AdmbpyError(
            '`start` takes values by name, as in `{"r": 0.3}`, or a list of such for the chains.'
        )
    problem, point = optimum.problem, optimum.point
    inside = balanced(Target(optimum, integrate=False), optimum, point.x)
    vectors = tuple(
        Vector(
            [replace(block, start=block.expand(at[old.spans[name]])) for name, block in old.blocks.items()]
        )
        for old, at in ((problem.parameters, inside), (problem.random, point.u))
    )
    (x, _), (u, _) = starting_point(vectors, values, {})
    for vector, new, moves in zip(vectors, (x, u), (optimum.surface.free, optimum.integrated), strict=True):
        if len(held := np.flatnonzero((new != vector.start) & ~moves)):
            raise AdmbpyError(f"`start` moves {vector.names(held)}, which the fit holds fixed.")
    return x, u
