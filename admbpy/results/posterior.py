"""`Posterior`, which `Fit.sample` returns."""

import secrets
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core import storage
from admbpy.core.errors import AdmbpyError, AdmbpyWarning, DataError
from admbpy.core.verdict import Finding
from admbpy.inference.mcmc import run, stationarity, stored
from admbpy.inference.mcmc.chains import Chains
from admbpy.inference.mcmc.derived import derive
from admbpy.inference.mcmc.diagnostics import Mixing, mixing_of, varies
from admbpy.inference.mcmc.kernels import STATISTICS
from admbpy.inference.mcmc.plan import whole_number
from admbpy.inference.mcmc.verdict import is_fatal, judge
from admbpy.inference.results import PARAMETER
from admbpy.results import display, posterior_views
from admbpy.results.estimates import Estimates
from admbpy.search.phases import Optimum


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of every parameter, random effect and reported quantity, in order, without the warm-up.

    It never changes. Tables have a row for each element, named like `B[1994]`.
    """

    _chains: Chains
    _optimum: Optimum | None
    """None for chains that were read from a file."""
    _provenance: Mapping[str, Any]

    @property
    def converged(self) -> bool:
        """Whether the chains agree, are long enough and never diverged. They may still have `problems`."""
        return not any(map(is_fatal, self._findings))

    @property
    def problems(self) -> list[str]:
        """What is wrong with the chains, in words, the gravest first."""
        return [finding.message for finding in self._findings]

    @property
    def provenance(self) -> Mapping[str, Any]:
        """That of the fit, and under "sampling" the settings of the chains, the seed among them."""
        return MappingProxyType({**self._provenance, "sampling": dict(vars(self._chains.plan))})

    def values(self, name: str) -> np.ndarray:
        """A read-only array of shape (chains, draws, ...)."""
        quantity, span = self._chains.find(name)
        values = self._chains.draws.values
        return values[..., span].reshape(*values.shape[:2], *quantity.shape)

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """`(lower, upper)`, with equal tails."""
        lower, upper = np.quantile(self.values(name), posterior_views.tails(level), axis=(0, 1))
        return (lower, upper) if np.ndim(lower) else (float(lower), float(upper))

    def summary(self, *names: str, level: float = 0.95) -> pd.DataFrame:
        """Mean, SD, median, interval, the mean's Monte Carlo error, ESS and R-hat of these names, or of all.

        For a single array the rows are its own labels, such as the years.
        """
        columns, labels = self._select(names)
        table = posterior_views.summary(self._chains, self._mixing, columns, level)
        return table.set_axis(display.index_of(self._chains.find(names[0])[0]) if len(names) == 1 else labels)

    def geweke(self, *names: str, first: float = 0.1, last: float = 0.5) -> pd.DataFrame:
        """For each element and chain, `z` for the means of the `first` and `last` shares, and `passed` at 5%.

        Without names, for the parameters. About one test in twenty fails by chance.
        """
        if not (first > 0 and last > 0 and first + last <= 1):
            raise AdmbpyError(
                f"`first` and `last` are shares of a chain that cannot overlap, not {first} and {last}."
            )
        table = self._by_chain(names, ["z"], lambda x: [stationarity.geweke(x, first, last)])
        return table.assign(passed=table["z"].abs() < 1.96)

    def heidelberger_welch(self, *names: str, tolerance: float = 0.1) -> pd.DataFrame:
        """For each element and chain, the stationarity test at 5% and the half-width test.

        `start` is how many draws had to be dropped, and `precise` is whether the half-width of the mean's 95%
        interval is within `tolerance` times the mean. Without names, for the parameters.
        """
        columns = stationarity.HeidelbergerWelch._fields
        return self._by_chain(names, columns, lambda x: stationarity.heidelberger_welch(x, tolerance))

    def statistics(self) -> pd.DataFrame:
        """What the sampler did at each draw: its log density, acceptance, divergences and so on."""
        statistics = self._chains.draws.statistics
        table = pd.DataFrame(
            statistics.reshape(-1, len(STATISTICS)), self._rows(), list(STATISTICS), copy=True
        )
        return table.astype(dict.fromkeys(("depth", "evaluations", "divergent", "undefined"), int))

    def derive(self, **functions: Callable[[Any], Any]) -> "Posterior":
        """The posterior with new quantities, each a function of one draw. The model is not needed.

        `posterior.derive(status=lambda draw: draw.biomass[-1] / draw.K).summary("status")`
        """
        chains = self._chains
        for name, function in functions.items():
            chains = derive(chains, name, function)
        return replace(self, _chains=chains)

    def simulate(
        self,
        *,
        seed: int | None = None,
        redraw: bool | str | Sequence[str] = False,
        fit: Estimates | None = None,
    ) -> dict[str, np.ndarray]:
        """Posterior predictive data: for each observed name, one new set a draw, as (chains, draws, ...).

        Random effects keep their drawn values, unless `redraw` names them, or is True for every `process`.
        Missing observations stay missing. Chains from a file need `fit`, a fit of the same model and data.
        """
        from admbpy.results.posterior_predictive import simulate

        optimum = self._live("Simulation", fit)
        if fit is not None:
            run.check_fit(optimum, self._chains)
        seed = secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)
        return simulate(optimum, self._chains, seed % 2**63, redraw)

    def extend(self, draws: int, *, fit: Estimates | None = None, progress: bool = True) -> "Posterior":
        """The posterior with `draws` more in each chain, just as one longer run would have made them.

        Chains from a file need `fit`, a fit of the same model and data. What `derive` added is left out.
        """
        optimum = self._live("Extending", fit)
        return Posterior(
            run.extend(optimum, self._chains, draws, progress=progress), optimum, self._provenance
        )._warned()

    def to_pandas(self, *names: str) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each element of these names, or of all."""
        columns, labels = self._select(names)
        return pd.DataFrame(
            self._chains.draws.values[..., columns].reshape(-1, len(columns)), self._rows(), labels
        )

    def to_arviz(self) -> Any:
        """The draws with their labels and sampler statistics, for ArviZ, which must be installed."""
        return posterior_views.to_arviz(self._chains)

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `ad.load` opens without the model, and from which the chains can be extended."""
        stored.save_chains(path, self._chains, self._provenance)

    def __repr__(self) -> str:
        return posterior_views.text(self._chains, self._mixing, self._findings)

    def _repr_html_(self) -> str:
        return posterior_views.html_text(self._chains, self._mixing, self._findings)

    @cached_property
    def _mixing(self) -> Mixing:
        return mixing_of(self._chains.draws.values)

    @cached_property
    def _findings(self) -> list[Finding]:
        return judge(self._chains, self._mixing)

    def _warned(self) -> "Posterior":
        if problems := self.problems:
            headline = posterior_views.headline(self._chains, self._findings)
            warnings.warn(f"{headline}. {' '.join(problems)}", AdmbpyWarning, stacklevel=3)
        return self

    def _live(self, what: str, fit: Estimates | None) -> Optimum:
        if fit is not None:
            if not isinstance(fit, Estimates):
                raise AdmbpyError(f"`fit` must be the result of `model.fit()`, not a {type(fit).__name__}.")
            return fit._live(what)
        if self._optimum is None:
            raise AdmbpyError(
                f"{what} needs the model, which saved chains do not hold. Pass `fit=model.fit()`."
            )
        return self._optimum

    def _select(self, names: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
        found = [self._chains.find(name) for name in names or self._chains.places]
        columns = np.concatenate([np.arange(span.start, span.stop) for _, span in found])
        return columns, pd.Index([element for quantity, _ in found for element in quantity.elements()])

    def _rows(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(
            map(range, self._chains.draws.faulty.shape), names=["chain", "draw"]
        )

    def _by_chain(
        self, names: Sequence[str], columns: Sequence[str], test: Callable[..., Any]
    ) -> pd.DataFrame:
        """Constants, and elements that are not finite throughout, have no rows."""
        chains = self._chains
        if chains.length < stationarity.FEWEST_DRAWS:
            raise AdmbpyError(
                f"This test needs {stationarity.FEWEST_DRAWS} draws a chain, not {chains.length}."
            )
        parameters = [
            q.name for q, kind in zip(chains.quantities, chains.kinds, strict=True) if kind == PARAMETER
        ]
        chosen, labels = self._select(names or parameters)
        values = chains.draws.values[..., chosen]
        tested = np.flatnonzero(varies(values) | chains.sampled[chosen])
        index = pd.MultiIndex.from_product([labels[tested], range(len(values))], names=["element", "chain"])
        return pd.DataFrame([test(chain[:, i]) for i in tested for chain in values], index, list(columns))


def restore_posterior(
    path: storage.PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> Posterior:
    """From what `storage.read_archive` found at `path`."""
    try:
        return Posterior(stored.restore_chains(header, arrays), None, header["provenance"])
    except (KeyError, TypeError) as error:
        raise DataError(f"{path} is damaged: it lacks {error}.") from error
