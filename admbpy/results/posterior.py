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
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.core.quantities import PARAMETER
from admbpy.core.verdict import Verdict
from admbpy.inference import derived
from admbpy.inference.mcmc import run, stationarity, stored
from admbpy.inference.mcmc.chains import Chains
from admbpy.inference.mcmc.diagnostics import Mixing, mixing_of, varies
from admbpy.inference.mcmc.kernels import STATISTICS
from admbpy.inference.mcmc.plan import whole_number
from admbpy.inference.mcmc.verdict import judge
from admbpy.results import display, posterior_tables
from admbpy.results.fit_record import FitRecord, fit_record
from admbpy.results.result import About, Result, Value, shaped


@dataclass(frozen=True, eq=False)
class PosteriorRecord:
    """What a `Posterior` holds."""

    chains: Chains
    fit: FitRecord | None
    """The fit that was sampled; None for chains that were read from a file."""
    provenance: Mapping[str, Any]

    @cached_property
    def mixing(self) -> Mixing:
        return mixing_of(self.chains.draws.values)

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.chains, self.mixing)

    def printout(self, full: bool = False) -> display.Printout:
        return posterior_tables.printout(self.chains, self.mixing, self.verdict, full)

    def fit_for(self, what: str, fit: object) -> FitRecord:
        """The record of the `Fit` that the user passed, or else the chains' own."""
        if fit is not None:
            return fit_record(fit, "`fit`")
        if self.fit is None:
            raise AdmbpyError(
                f"{what} needs the model, which saved chains do not hold. Pass `fit=model.fit()`."
            )
        return self.fit


class Posterior(Result[PosteriorRecord]):
    """Draws of every parameter, random effect and reported quantity, in order, without the warm-up.

    It never changes. Printing it gives the verdict, the parameters and the main results. Tables have a row for
    each element, named like `B[1994]`.

    >>> posterior = fit.sample(seed=1)
    >>> posterior.values("biomass").shape
    (4, 1000, 10)
    >>> status = posterior.derive(depleted=lambda draw: draw.biomass[-1] < 0.5 * draw.K)
    >>> list(status.summary("depleted", "MSY").columns)
    ['mean', 'sd', 'lower', 'median', 'upper', 'mcse', 'ess_bulk', 'ess_tail', 'r_hat']
    >>> posterior.extend(50).to_pandas("r", "K").shape
    (4200, 2)
    """

    @property
    def converged(self) -> bool:
        """Whether the chains agree, are long enough, never diverged and raised no doubt of the model's.

        They may still have `problems`.
        """
        return self._record.verdict.converged

    @property
    def problems(self) -> list[str]:
        """What is wrong with the chains, in words, the gravest first."""
        return self._record.verdict.problems

    @property
    def provenance(self) -> Mapping[str, Any]:
        """That of the fit, and under "sampling" the settings of the chains, the seed among them."""
        return MappingProxyType({**self._record.provenance, "sampling": dict(vars(self._record.chains.plan))})

    def values(self, name: str) -> np.ndarray:
        """The draws of the quantity `name`, as a read-only array of shape (chains, draws, ...)."""
        chains = self._record.chains
        return chains.quantities.take(name, chains.draws.values)

    def interval(self, name: str, level: float = 0.95) -> tuple[Value, Value]:
        """The `(lower, upper)` ends of the interval with equal tails that holds the share `level` of the draws."""
        quantity = self._record.chains.quantities[name]
        lower, upper = np.quantile(self.values(name), posterior_tables.tails(level), axis=(0, 1))
        return shaped(quantity, lower.ravel()), shaped(quantity, upper.ravel())

    def summary(self, *names: str, level: float = 0.95) -> pd.DataFrame:
        """The mean, SD, median, interval, Monte Carlo error of the mean, ESS and R-hat of each element.

        Args:
            names: The quantities; by default all. For a single array the rows are its own labels.
            level: The share of the draws between `lower` and `upper`.
        """
        chains, quantities = self._record.chains, self._record.chains.quantities
        columns = quantities.positions(names or quantities.names)
        table = posterior_tables.summary(chains, self._record.mixing, columns, level)
        return table.set_axis(display.row_names(quantities, names))

    def describe(self) -> None:
        """Print the verdict and every element of every quantity."""
        print(self._record.printout(full=True).text())

    def geweke(self, *names: str, first: float = 0.1, last: float = 0.5) -> pd.DataFrame:
        """Geweke's test for each element and chain: `z`, and whether it `passed` at 5%.

        About one test in twenty fails by chance.

        Args:
            names: The quantities; by default the parameters.
            first, last: The shares of a chain, at its start and its end, whose means are compared.
        """
        if not (first > 0 and last > 0 and first + last <= 1):
            raise AdmbpyError(
                f"`first` and `last` are shares of a chain that cannot overlap, not {first} and {last}."
            )
        table = self._by_chain(names, ["z"], lambda x: [stationarity.geweke(x, first, last)])
        return table.assign(passed=table["z"].abs() < 1.96)

    def heidelberger_welch(self, *names: str, tolerance: float = 0.1) -> pd.DataFrame:
        """The stationarity test at 5% and the half-width test, for each element and chain.

        The column `start` is how many draws had to be dropped.

        Args:
            names: The quantities; by default the parameters.
            tolerance: The mean is `precise` if the half-width of its 95% interval is within this share of it.
        """
        columns = stationarity.HeidelbergerWelch._fields
        return self._by_chain(names, columns, lambda x: stationarity.heidelberger_welch(x, tolerance))

    def statistics(self) -> pd.DataFrame:
        """What the sampler did at each draw: its log density, acceptance, divergences and so on."""
        statistics = self._record.chains.draws.statistics
        table = pd.DataFrame(
            statistics.reshape(-1, len(STATISTICS)), self._rows(), list(STATISTICS), copy=True
        )
        return table.astype(dict.fromkeys(("depth", "evaluations", "divergent", "undefined"), int))

    def derive(self, **functions: derived.Function) -> "Posterior":
        """The posterior with new quantities. The model is not needed.

        Args:
            functions: By the new name, a function of one draw, whose attributes are the quantities. It is
                plain Python, so it may branch and loop, and it may use the names before it.
        """
        chains = self._record.chains
        for name, function in functions.items():
            values = chains.draws.values
            quantity, new = derived.at_each(
                chains.quantities, values.reshape(-1, values.shape[2]), name, function
            )
            chains = chains.with_derived(quantity, new.reshape(*values.shape[:2], quantity.size))
        return Posterior(replace(self._record, chains=chains))

    def simulate(
        self,
        *,
        seed: int | None = None,
        redraw: bool | str | Sequence[str] = False,
        fit: Result[FitRecord] | None = None,
    ) -> dict[str, np.ndarray]:
        """Posterior predictive data: for each observed name, one new set a draw, as (chains, draws, ...).

        Missing observations stay missing.

        Args:
            seed: The same seed gives the same data.
            redraw: The random effects to draw afresh, or True for every `process`. The rest keep their draws.
            fit: A fit of the same model and data, which chains from a file need.
        """
        optimum, chains = self._record.fit_for("Simulation", fit).live("Simulation"), self._record.chains
        if fit is not None:
            run.check_fit(optimum, chains)
        seed = secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)
        from admbpy.results import posterior_predictive

        return posterior_predictive.simulate(optimum, chains, seed % 2**63, redraw)

    def extend(
        self, draws: int, *, fit: Result[FitRecord] | None = None, progress: bool = True
    ) -> "Posterior":
        """The posterior with more draws, just as one longer run would have made them.

        What `derive` added is left out.

        Args:
            draws: How many to add to each chain.
            fit: A fit of the same model and data, which chains from a file need.
            progress: Whether a long run shows a progress bar.
        """
        sampled = self._record.fit_for("Extending", fit)
        chains = run.extend(sampled.live("Extending"), self._record.chains, draws, progress=progress)
        return posterior_of(PosteriorRecord(chains, sampled, self._record.provenance))

    def to_pandas(self, *names: str) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each element of these names, or of all."""
        quantities, values = self._record.chains.quantities, self._record.chains.draws.values
        chosen = names or quantities.names
        columns = quantities.positions(chosen)
        return pd.DataFrame(
            values[..., columns].reshape(-1, len(columns)), self._rows(), quantities.elements(chosen)
        )

    def to_arviz(self) -> Any:
        """The draws with their labels and sampler statistics, for ArviZ, which must be installed."""
        return posterior_tables.to_arviz(self._record.chains)

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `ad.load` opens without the model, and from which the chains can be extended."""
        stored.save_chains(path, self._record.chains, self._record.provenance)

    def __repr__(self) -> str:
        return self._record.printout().text()

    def _repr_html_(self) -> str:
        return self._record.printout().html()

    def _about(self) -> About:
        chains, fit = self._record.chains, self._record.fit
        settings = {"draws": chains.length, **vars(chains.plan)}
        nll = None if fit is None else fit.results.nll
        return About("posterior", chains.model, chains.quantities, chains.checksums, nll, settings)

    def _rows(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(
            map(range, self._record.chains.draws.faulty.shape), names=["chain", "draw"]
        )

    def _by_chain(
        self, names: Sequence[str], columns: Sequence[str], test: Callable[[np.ndarray], Sequence[object]]
    ) -> pd.DataFrame:
        """Constants, and elements that are not finite throughout, have no rows."""
        chains = self._record.chains
        if chains.length < stationarity.FEWEST_DRAWS:
            raise AdmbpyError(
                f"This test needs {stationarity.FEWEST_DRAWS} draws a chain, not {chains.length}."
            )
        names = names or chains.quantities.of(PARAMETER)
        chosen, labels = chains.quantities.positions(names), pd.Index(chains.quantities.elements(names))
        values = chains.draws.values[..., chosen]
        tested = np.flatnonzero(varies(values) | chains.sampled[chosen])
        index = pd.MultiIndex.from_product([labels[tested], range(len(values))], names=["element", "chain"])
        return pd.DataFrame([test(chain[:, i]) for i in tested for chain in values], index, list(columns))


def posterior_of(record: PosteriorRecord) -> Posterior:
    """Chains that have just been run, with a warning of any problems."""
    if problems := record.verdict.problems:
        headline = display.headline(f"{record.chains.model} posterior", record.verdict)
        warnings.warn(f"{headline}. {' '.join(problems)}", AdmbpyWarning, stacklevel=3)
    return Posterior(record)
