"""`Fit`, which `Model.fit` returns.

The methods are thin: each checks what it was given and calls the module that does the work. Those that need JAX
import it on first use, so that a template's fit runs without it.
"""

from __future__ import annotations

import os
import secrets
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, Unpack

import numpy as np
import pandas as pd

from admbpy.core import memory, progress, storage
from admbpy.core.backend import Engine
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.core.quantities import DERIVED, PARAMETER, RANDOM
from admbpy.core.verdict import Check
from admbpy.inference import bias, delta, derived, normal_draws, stored
from admbpy.inference.mcmc.plan import Plan, whole_number
from admbpy.inference.results import Results, results_of
from admbpy.results import display, fit_tables
from admbpy.results.fit_record import FitRecord, fit_record
from admbpy.results.result import About, Result, Value, record_of, shaped
from admbpy.search.phases import Optimum

if TYPE_CHECKING:
    from distributed import Client
    from jax import Device
    from numpy.typing import ArrayLike

    from admbpy.model.base import Template
    from admbpy.results.forecast import Forecast
    from admbpy.results.posterior import Posterior
    from admbpy.results.profile import Profile
    from admbpy.results.sweeps.bootstrap import Bootstrap
    from admbpy.results.sweeps.evaluation import Evaluation, Procedure, Procedures
    from admbpy.results.sweeps.grid import Grid
    from admbpy.results.sweeps.jitter import Jitter
    from admbpy.results.sweeps.laplace_check import LaplaceCheck
    from admbpy.results.sweeps.retrospective import Retrospective
    from admbpy.results.sweeps.simulation import Simulation
    from admbpy.results.sweeps.study import Study
    from admbpy.sweeps.job import Base
    from admbpy.sweeps.origin import Origin
    from admbpy.sweeps.resampler import Resample
    from admbpy.sweeps.sampler import Redraw

    Options: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None
    Rule: TypeAlias = Callable[[float], float]
    Uncertainty: TypeAlias = Literal["normal", "process"] | Posterior | Bootstrap | None


class Running(TypedDict, total=False):
    """Options of every sweep. None of them changes a replicate beyond the tolerance of its search."""

    engine: Engine
    """The "tape" compiles nothing, and "xla" repays its compiling in a long sweep. "auto" chooses by counted work."""
    keep: str | Sequence[str] | None
    """The parameters, random effects and reports to keep; by default all."""
    path: storage.PathLike | None
    """A folder to stream the rows to. The same call resumes there, or with a larger `n` goes on."""
    workers: int | None
    """Threads on this machine; by default one for each core."""
    client: Client | None
    """A Dask `distributed.Client` to run on instead."""
    devices: Sequence[Device] | None
    """JAX devices to vectorise over; by default any accelerators."""
    chunk: int | None
    """Replicates in one task; by default adapted to their pace."""
    progress: bool


class Fit(Result[FitRecord]):
    """A fitted model. It never changes, and it can be pickled.

    Printing it gives the verdict, the parameters and the main results. Values come back as a float, or as a
    read-only array in the declared shape; `summary(name)` has the labels.

    >>> fit.converged, fit.problems
    (True, [])
    >>> fit.estimate("biomass").shape
    (10,)
    """

    # The verdict and the objective

    @property
    def converged(self) -> bool:
        """Whether this is a well-determined minimum. It can be one and have `problems`, such as a bound."""
        return self._record.results.verdict.converged

    @property
    def problems(self) -> list[str]:
        """What is wrong with the fit, in words, the gravest first."""
        return self._record.results.verdict.problems

    @property
    def nll(self) -> float:
        """The minimised objective: the negative log-likelihood, priors included, random effects integrated out."""
        return self._record.results.nll

    @property
    def components(self) -> Mapping[str, float]:
        """The named terms of `nll`, which sum to it."""
        return MappingProxyType(dict(self._record.results.components))

    @property
    def aic(self) -> float:
        """Twice `nll` plus twice the number of estimated parameters.

        Those integrated out for REML count, and so do reports that the model marks as `estimated`.
        """
        return self._record.results.aic

    @property
    def engine(self) -> str:
        """The engine that ran the fit: "tape" or "xla"."""
        return str(self._record.results.details["engine"])

    @property
    def provenance(self) -> Mapping[str, Any]:
        """What is needed to repeat the fit: versions, a checksum of each input, and the settings."""
        return MappingProxyType(dict(self._record.provenance))

    # Estimates and their uncertainty

    def estimate(self, name: str, *, bias_correct: bool = False) -> Value:
        """The estimate of a parameter, random effect or reported quantity: a float or an array.

        Args:
            name: The quantity.
            bias_correct: Give its mean over the random effects (the epsilon method), not its value at their mode.

        >>> round(fit.estimate("r") * fit.estimate("K") / 4 / fit.estimate("MSY"), 6)
        1.0
        """
        results = self._results([name], bias_correct, errors=False)
        return shaped(results.quantities[name], results.estimates[results.quantities.span(name)])

    def se(self, name: str, *, bias_correct: bool = False) -> Value:
        """The standard error of the quantity `name`: a float or an array.

        It is 0 for a constant, infinite if the data say nothing, and NaN on a bound. With `bias_correct` it is
        that of the bias-corrected estimate.

        >>> 0 < fit.se("MSY") < fit.estimate("MSY")
        True
        """
        results = self._results([name], bias_correct)
        return shaped(results.quantities[name], results.errors[results.quantities.span(name)])

    def interval(
        self, name: str, level: float = 0.95, *, symmetric: bool = False, bias_correct: bool = False
    ) -> tuple[Value, Value]:
        """The `(lower, upper)` ends of a confidence interval from the standard error.

        Args:
            name: The quantity.
            level: The confidence level.
            symmetric: Give estimate ± z·SE. Otherwise the interval stays within the quantity's bounds, by being
                symmetric on the log scale for one bound and on the logit scale for two.
            bias_correct: Use the bias-corrected estimate and its standard error.

        >>> lower, upper = fit.interval("K", 0.9)
        >>> 0 < lower < fit.estimate("K") < upper
        True
        """
        results = self._results([name], bias_correct)
        lower, upper = results.intervals(results.quantities.span(name), level, symmetric)
        return shaped(results.quantities[name], lower), shaped(results.quantities[name], upper)

    def summary(
        self, *names: str, level: float = 0.95, symmetric: bool = False, bias_correct: bool = False
    ) -> pd.DataFrame:
        """A table of estimates, standard errors and intervals.

        Args:
            names: The quantities; by default all. Rows are named like `B[1994]`, or for a single array by its
                own labels, such as the years.
            level, symmetric, bias_correct: As for `interval`.

        >>> fit.summary("r", "MSY").columns.tolist()
        ['estimate', 'se', 'lower', 'upper']
        """
        return fit_tables.summary(self._results(names, bias_correct), names, level, symmetric)

    def describe(self) -> None:
        """Print the verdict, each term of the objective, and every element of every quantity.

        >>> fit.describe()
        Schaefer: converged
        ...
        log_p[9] ...
        """
        print(fit_tables.printout(self._record.results, full=True).text())

    def covariance(self, *names: str) -> pd.DataFrame:
        """The covariances among the elements of these quantities, or by default of the estimated parameters.

        It is NaN for an element that has no finite standard error.

        >>> fit.covariance("r", "MSY").shape
        (2, 2)
        """
        results = self._record.results
        chosen = names or results.quantities.of(PARAMETER)
        positions, labels = (
            results.quantities.positions(chosen),
            np.array(results.quantities.elements(chosen)),
        )
        if not names:
            labels, positions = labels[results.estimated[positions]], positions[results.estimated[positions]]
        matrix = delta.covariance(results, positions, lambda: self._record.live("This covariance"))
        return pd.DataFrame(matrix, index=labels, columns=labels)

    def correlation(self, *names: str) -> pd.DataFrame:
        """The correlations among the elements of these quantities, as for `covariance`. NaN for a constant.

        >>> bool(fit.correlation().loc["r", "K"] < 0)
        True
        """
        covariance = self.covariance(*names)
        errors = np.sqrt(np.diagonal(covariance))
        return covariance / np.where(np.outer(errors, errors) > 0, np.outer(errors, errors), np.nan)

    def joint_precision(self) -> normal_draws.JointPrecision:
        """The inverse covariance of the free parameters and then the random effects, on their natural scale.

        Its `.matrix` is a SciPy sparse array, and `.names` names the rows. Parameters on a bound are left out.

        >>> joint = fit.joint_precision()
        >>> joint.names[:2], joint.matrix.shape == (len(joint.names),) * 2
        (['r', 'K'], True)
        """
        optimum = self._record.live("The joint precision")
        return normal_draws.joint_precision(optimum, self._record.results.without_derived())

    def derive(self, **functions: derived.Function) -> Fit:
        """The fit with new quantities and their standard errors, by the delta method and without a refit.

        Profiles, sweeps and chains of the new fit leave these out; report a quantity in the model for those.

        Args:
            functions: By the new name, a smooth function of `at`, whose attributes are the estimates. It is
                plain Python with NumPy, and may use the names before it.

        >>> status = fit.derive(depletion=lambda at: at.biomass / at.K, Fmsy=lambda at: at.r / 2)
        >>> round(status.se("Fmsy") / fit.se("r"), 6), status.se("depletion").shape
        (0.5, (10,))
        """
        record, results = self._record, self._record.results
        for name, function in functions.items():
            results = delta.with_derived(results, name, function, lambda: record.live("This standard error"))
        return Fit(record.with_results(results))

    def draws(self, n: int = 1000, *, seed: int | None = None) -> dict[str, np.ndarray]:
        """Draws from the joint normal approximation: for each of the model's quantities, an array (n, ...).

        Parameters are normal on the log or logit scale of their bounds, as their intervals are, and jointly so
        with the random effects. The model computes its reports at each draw.

        Args:
            n: How many to draw.
            seed: The same seed gives the same draws.

        >>> draws = fit.draws(500, seed=1)
        >>> draws["biomass"].shape, np.allclose(draws["MSY"], draws["r"] * draws["K"] / 4)
        ((500, 10), True)
        """
        results, optimum = self._record.results.without_derived(), self._record.live("A draw")
        rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        values, messages = normal_draws.draw(optimum, results, whole_number("n", n, 1), rng)
        if messages:
            warnings.warn(f"{results.model} draws: {' '.join(messages)}", AdmbpyWarning, stacklevel=2)
        return {name: results.quantities.take(name, values) for name in results.quantities.names}

    # Diagnostics

    def profile(self, name: str, label: Hashable = None, *, values: Sequence[float] | None = None) -> Profile:
        """The likelihood profile of a parameter or reported quantity.

        Args:
            name: The quantity, or one of its elements, such as `"B[1994]"`.
            label: The element of an array, such as `1994` or `(1994, 3)`.
            values: Where to refit. By default the table covers the 99% interval. They also serve for a parameter
                that was fixed.

        >>> lower, upper = fit.profile("r").interval(0.95)
        >>> lower < fit.estimate("r") < upper
        True
        """
        from admbpy.results.profile import Profile, ProfileRecord

        self._refuse_derived(name.partition("[")[0], "profiled")
        return Profile(ProfileRecord(self._record, name, label, values, Fit))

    def residuals(
        self, name: str, *, one_step: bool = False, along: str | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """A table of `observed`, `predicted` and the standardised `residual`, indexed by the labels of `name`.

        Args:
            name: Anything given to `observe` or `process`.
            one_step: Predict each observation from the data before it, so that the residuals are independent
                standard normals. Otherwise random effects are at their mode.
            along: The dim that orders the data; by default "year", or else the first.
            seed: For the one-step residuals of counts, which are randomised.

        >>> fit.residuals("cpue").shape
        (10, 3)
        """
        from admbpy.results import residual_tables

        return residual_tables.residuals(self._record.live("A residual"), name, one_step, along, seed)

    def runs_test(
        self, name: str, *, one_step: bool | None = None, along: str | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Whether the residuals' signs are in random order, with a row for each series.

        `p_too_few` is the exact chance of so few runs, and `p_value` is two-sided; both are NaN if all signs
        are alike.

        Args:
            name, along, seed: As for `residuals`.
            one_step: By default, one-step residuals are tested for the data of a model with random effects.

        >>> fit.runs_test("cpue", one_step=False).n.tolist()
        [10]
        """
        from admbpy.results import residual_tables

        return residual_tables.runs_tests(self._record.live("The runs test"), name, one_step, along, seed)

    # Chains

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
        start: Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]] | None = None,
        target_acceptance: float | None = None,
        max_depth: int = 10,
        progress: bool = True,
        engine: Engine = "auto",
    ) -> Posterior:
        """Draws from the posterior exp(-objective), which is flat within its bounds for a parameter with no prior.

        A posterior with problems is returned all the same, with an `AdmbpyWarning`. `Posterior` has an example.

        Args:
            draws: How many each chain keeps.
            chains: How many chains to run.
            seed: By default one is chosen, and shown in the printout.
            method: The no-U-turn sampler, or random-walk Metropolis.
            warmup: The steps that are thrown away first: 1000 for NUTS, and for Metropolis 10,000 a dimension.
            thin: One step in this many is kept: 1 for NUTS, and for Metropolis 10 a dimension.
            random_effects: With "integrate" the chains move in the parameters alone, under the Laplace
                approximation.
            start: Values by name, for all chains or in a list with one entry a chain. By default the chains
                start scattered around the estimates.
            target_acceptance: Raise it towards 1 if trajectories diverge.
            max_depth: The most times that NUTS doubles a trajectory.
            progress: Whether a long run shows a progress bar.
            engine: What computes the density: by default the engine that made the fit.
        """
        from admbpy.inference.mcmc import run, starts
        from admbpy.results.posterior import PosteriorRecord, posterior_of

        optimum = self._record.live("Sampling")
        plan = Plan(
            chains=chains,
            seed=secrets.randbits(32) if seed is None else seed,
            method=method,
            random_effects=random_effects,
            warmup=warmup,
            thin=thin,
            target_acceptance=target_acceptance,
            max_depth=max_depth,
            engine=engine,
        )
        points = None if start is None else starts.points(optimum, start, plan.chains)
        made = run.sample(optimum, plan, draws, starts=points, progress=progress)
        return posterior_of(PosteriorRecord(made, self._record, self._record.provenance))

    # Sweeps

    def simulate(
        self,
        n: int = 1,
        *,
        seed: int | None = None,
        truth: Mapping[str, ArrayLike] | None = None,
        resample: Resample = "parametric",
        redraw: Redraw = None,
        **running: Unpack[Running],
    ) -> Simulation:
        """New data from the `observe` statements. These are the data that `bootstrap` fits, given the same seed.

        Args:
            n: How many sets of data. Missing observations stay missing.
            seed: By default one is chosen, and kept in `.seed`.
            truth: Values by name that replace estimates or inputs.
            resample: As for `bootstrap`.
            redraw: By default random effects are redrawn, and deviations estimated as parameters are held.
                False redraws nothing, True every `process`, and a list those that it names.
            running: The options of every sweep, such as `engine`, `keep` and `path`. See `Running`.

        >>> fit.simulate(3, seed=1, truth={"r": 0.5}).values("cpue").shape
        (3, 10)
        """
        from admbpy.results.sweeps import base, simulation

        fit = self._base(running)
        return base.run(simulation.Simulation, fit, simulation.job(fit, n, seed, truth, resample, redraw))

    def bootstrap(
        self,
        n: int,
        *,
        seed: int | None = None,
        resample: Resample = "parametric",
        redraw: Redraw = None,
        **running: Unpack[Running],
    ) -> Bootstrap:
        """Refit to `n` new sets of data.

        Args:
            n, seed, redraw, running: As for `simulate`.
            resample: "parametric", "residual", or a function `(rng, data)` that returns new inputs by name, where
                `data` has the inputs and the estimates as attributes. A dict chooses for each data set, among those
                and "unchanged"; there a function returns the one array, and a data set left out is parametric.

        >>> lower, upper = fit.bootstrap(50, seed=1).interval("MSY", 0.9)
        >>> lower < fit.estimate("MSY") < upper
        True
        """
        from admbpy.results.sweeps import base, bootstrap

        fit = self._base(running)
        return base.run(bootstrap.Bootstrap, fit, bootstrap.job(fit, n, seed, resample, redraw))

    def simulation_study(
        self,
        n: int,
        *,
        seed: int | None = None,
        truth: Mapping[str, ArrayLike] | Fit | Template | None = None,
        simulate: Resample = "parametric",
        redraw: Redraw = None,
        coverage: bool = True,
        level: float = 0.95,
        bootstrap: int = 0,
        resample: Resample = "parametric",
        **running: Unpack[Running],
    ) -> Study:
        """Repeat this fit on `n` simulated sets of data, to measure its bias, CV and coverage.

        Args:
            n, seed, redraw, running: As for `simulate`.
            truth: Where the data come from, if not from this fit: other values by name, another fit, or a model
                at its starting values.
            simulate: How they are made, as for the `resample` of `bootstrap`.
            coverage: False skips each replicate's standard errors, which are most of the work.
            level: The confidence level of each replicate's intervals.
            bootstrap: The number of bootstrap replicates within each replicate.
            resample: How their data are made.

        >>> fit.simulation_study(3, seed=1, truth={"r": 0.5}).truth("r").tolist()
        [0.5, 0.5, 0.5]
        """
        from admbpy.model.base import Template
        from admbpy.model.model_problem import problem_of
        from admbpy.results.sweeps import base, study
        from admbpy.sweeps.origin import Origin

        fit = self._base(running)
        true: Mapping[str, ArrayLike] | Origin | None
        if isinstance(truth, Fit):
            true = Origin.of(record_of(truth).live("A simulation study"))
        else:
            true = Origin.at_start(problem_of(truth)) if isinstance(truth, Template) else truth
        job = study.job(fit, n, seed, true, simulate, redraw, coverage, level, bootstrap, resample)
        return base.run(study.Study, fit, job)

    def grid(self, values: Mapping[str, Sequence[float]], **running: Unpack[Running]) -> Grid:
        """Refit through all phases at every combination of fixed values.

        Args:
            values: A list of values for each of some parameters or inputs.
            running: As for `simulate`.

        >>> fit.grid({"r": [0.3, 0.4, 0.5]}).summary("MSY").columns.tolist()
        ['status', 'nll', 'MSY']
        """
        from admbpy.results.sweeps import base, grid

        fit = self._base(running)
        return base.run(grid.Grid, fit, grid.job(fit, values))

    def jitter(
        self, n: int = 50, *, seed: int | None = None, spread: float = 0.3, **running: Unpack[Running]
    ) -> Jitter:
        """Refit through all phases from `n` starts around the estimates, and warn if one finds a better optimum.

        Args:
            n, seed, running: As for `simulate`.
            spread: The SD of the starts: on the log scale from one bound, on the logit scale between two, and
                otherwise relative to the parameter's size.

        >>> fit.jitter(4, seed=1, spread=0.1).optima()["count"].tolist()
        [4]
        """
        from admbpy.results.sweeps import base, jitter

        fit = self._base(running)
        return base.run(jitter.Jitter, fit, jitter.job(fit, n, seed, spread))

    def retrospective(
        self,
        peels: int = 5,
        *,
        dim: str = "year",
        method: Literal["auto", "mask", "truncate"] = "auto",
        times: Mapping[str, ArrayLike | None] | None = None,
        by_series: bool | Mapping[str, ArrayLike] | None = None,
        **running: Unpack[Running],
    ) -> Retrospective:
        """Refit without the last 1, 2, ... years of data, for Mohn's rho and hindcasts.

        Args:
            peels: The most years to take away.
            dim: The dimension that holds the years.
            method: "mask" makes the later observations missing, and allows hindcasts. "truncate" shortens every
                input along `dim`. "auto" masks unless that would give another fit.
            times: For observations that lack `dim`, their years by name: an array, an input's name, or None to
                keep them all.
            by_series: True takes each series' own last years, and False cuts all series at one year. Left out, it
                is False with a warning if the two would differ, unless the class sets `peels_by_series = True`.
                A dict is True, and gives by name each
                observation's series, as an array or an input's name.
            running: As for `simulate`.

        >>> retro = fit.retrospective(2)
        >>> retro.values("biomass").shape, abs(retro.mohns_rho("biomass")) < 1
        ((2, 10), True)
        """
        from admbpy.results.sweeps import base, retrospective

        fit = self._base(running)
        job = retrospective.job(fit, peels, dim, method, times, by_series)
        return base.run(retrospective.Retrospective, fit, job)

    def check_laplace(
        self, n: int = 200, *, seed: int | None = None, **running: Unpack[Running]
    ) -> LaplaceCheck:
        """Test the Laplace approximation on `n` simulated sets of data.

        Args:
            n, seed, running: As for `simulate`.

        >>> class Groups(ad.Model):
        ...     y, sd, u = ad.Data("group"), ad.Parameter(1.0, lower=0), ad.RandomEffect(0.0, "group")
        ...     def procedure(self):
        ...         self.process("u", ad.Normal(0, self.sd))
        ...         self.observe("y", ad.Normal(self.u, 1))
        >>> Groups(y=[-3, 1, 0.5, 2, -1.5, 4]).fit().check_laplace(50, seed=1).p_value > 0.01
        True
        """
        from admbpy.results.sweeps import base, laplace_check

        fit = self._base(running)
        return base.run(laplace_check.LaplaceCheck, fit, laplace_check.job(fit, n, seed))

    # Advice, for a model that has a method `dynamics`

    def forecast(
        self,
        *,
        catch: Options = None,
        F: Options = None,
        multiplier: Options = None,
        rule: Rule | Sequence[Rule] | Mapping[str, Rule] | None = None,
        years: int = 3,
        intermediate: Mapping[str, float] | None = None,
        recruitment: Iterable[int] | None = None,
        uncertainty: Uncertainty = "normal",
        draws: int = 1000,
        seed: int | None = None,
        limit: float | None = None,
        Bmsy: float | None = None,
        Fmsy: float | None = None,
    ) -> Forecast:
        """Run the stock forward under each option, from one set of draws. `Forecast` has an example.

        Args:
            catch, F, multiplier: The options: a number, a list of them, or a dict by label. A multiplier applies to
                the latest F. In a list or a dict, an option may have a value for each year.
            rule: Likewise, functions from a year's biomass to its F.
            years: How many years the options last.
            intermediate: A year that comes before the options: `{"catch": 40000}`, `{"F": 0.3}` or `{"multiplier": 1}`.
            recruitment: Past years to resample the recruits from, in place of the model's own recruitment.
            uncertainty: "normal" for the fit's normal approximation, or a posterior, or a bootstrap. All add process
                error. "process" has that alone, and None has no chance at all.
            draws: How many.
            seed: By default one is chosen, and shown in the printout.
            limit: A biomass, to give the risk of falling below.
            Bmsy, Fmsy: For the Kobe probabilities; by default the model's own in each draw.
        """
        from admbpy.results.forecast import checked_references, forecast

        given = {"catch": catch, "F": F, "multiplier": multiplier, "rule": rule}
        seed, references = (
            secrets.randbits(32) if seed is None else seed,
            checked_references(limit=limit, Bmsy=Bmsy, Fmsy=Fmsy),
        )
        return forecast(
            self._record, given, years, intermediate, recruitment, uncertainty, draws, seed, references
        )

    def reference_points(
        self,
        *,
        spr: Sequence[float] = (0.3, 0.35, 0.4),
        recruitment: Iterable[int] | None = None,
        limit: float | None = None,
        uncertainty: Uncertainty = "process",
        draws: int = 200,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A table of F0.1, Fmax and F at each `spr` if the model has recruits, and of Fmsy by simulation.

        Args:
            spr: Spawning biomass per recruit, as shares of that without fishing.
            recruitment, uncertainty, draws, seed: For the simulation, as for `forecast`.
            limit: A biomass below which resampled recruits fall in proportion. It adds Fp05, the F that keeps the
                stock above it in 95% of years.

        >>> round(stock.reference_points(uncertainty=None).F["Fmsy"].item() / stock.estimate("r"), 3)
        0.5
        """
        from admbpy.results.forecast import reference_points

        return reference_points(self._record, spr, recruitment, limit, uncertainty, draws, seed)

    def mse(
        self,
        procedures: Procedures,
        n: int = 200,
        *,
        years: int = 20,
        assessment: Fit | None = None,
        implementation_sd: float = 0.0,
        recruitment: Iterable[int] | None = None,
        uncertainty: Uncertainty = "normal",
        limit: float | None = None,
        seed: int | None = None,
        **running: Unpack[Running],
    ) -> Evaluation:
        """Test management procedures in a closed loop, on operating models drawn from this fit.

        Args:
            procedures: A function, a list of them or a dict by label. Each returns the next year's catch from `data`,
                whose attributes are the yearly inputs so far, `year`, and the last `advice`. One that also takes
                `estimates` is given a refit each year, and may return `{"F": value}`. A number is a constant catch.
            n: The number of runs. `Evaluation` has an example.
            years: How many years the procedures set the catch.
            assessment: A fit of the model to refit each year, if that is not this one.
            implementation_sd: The SD of the log of the catch about the advice.
            recruitment, uncertainty: As for `forecast`.
            limit: The biomass that risks refer to; by default half of Bmsy.
            seed, running: As for `simulate`.
        """
        from admbpy.results.sweeps import base, evaluation

        fit = self._base(running)
        loop = evaluation.loop_of(
            self._record, fit, years, _origin(assessment), implementation_sd, recruitment, uncertainty, seed
        )
        return base.run(evaluation.Evaluation, fit, evaluation.job(fit, loop, procedures, n, limit))

    def tune(
        self,
        procedure: Callable[[float], Procedure | float],
        between: tuple[float, float],
        risk: float = 0.05,
        **options: Any,
    ) -> tuple[float, Evaluation]:
        """The value of a procedure's control parameter that just keeps to a risk, and its evaluation.

        Args:
            procedure: A function from the value to a procedure.
            between: Two values, one too risky and one not. The answer is within a thousandth of their distance.
            risk: The highest `risk` of `Evaluation.performance` to accept.
            options: Those of `mse`. Every value meets the same random numbers.

        >>> catch, test = stock.tune(lambda catch: catch, (0, 9000), limit=10_000, n=50, years=5, seed=1)
        >>> 0 < catch < 9000, test.performance().risk.item() <= 0.05
        (True, True)
        """
        from admbpy.results.sweeps import evaluation

        if "path" in options:
            raise AdmbpyError(
                "Tuning runs many evaluations, so it takes no `path`. Save the one that it returns."
            )
        if options.get("seed") is None:
            options["seed"] = secrets.randbits(32)
        with warnings.catch_warnings(action="ignore", category=AdmbpyWarning):
            value, found = evaluation.tune(
                lambda value: self.mse({f"tuned to {value:.6g}": procedure(value)}, **options), between, risk
            )
        if found.problems:
            warnings.warn(" ".join(found.problems), AdmbpyWarning, stacklevel=2)
        return value, found

    def _base(self, running: Running) -> Base:
        from admbpy.sweeps.job import Base

        return Base(self._record.live("A sweep"), self._record.results.without_derived(), running)

    # Files

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `ad.load` opens without the model. An earlier file survives a failed write.

        >>> fit.save("fit.zip")
        >>> ad.load("fit.zip").nll == fit.nll
        True
        """
        stored.save_fit(path, self._record.results, self._record.provenance)

    def write_admb(self, prefix: str | os.PathLike[str]) -> None:
        """Write ADMB's files for R2admb and the like: `prefix` plus .par, .bar, .rep, .std, .cor and .eva.

        admodel.hes and admodel.cov go in the same folder. Files that this fit cannot give are removed.

        >>> fit.write_admb("schaefer")
        >>> open("schaefer.par").read(24)
        '# Number of parameters =...'
        """
        from admbpy.admb.outputs import write_fit

        write_fit(
            self._record.live("Writing ADMB's files"), self._record.results.without_derived(), Path(prefix)
        )

    def __repr__(self) -> str:
        return fit_tables.printout(self._record.results).text()

    def _repr_html_(self) -> str:
        return fit_tables.printout(self._record.results).html()

    def _about(self) -> About:
        results, provenance = self._record.results, self._record.provenance
        return About(
            "fit", results.model, results.quantities, provenance["data"], results.nll, provenance["settings"]
        )

    def _results(self, names: Sequence[str], bias_correct: bool, errors: bool = True) -> Results:
        """The results, with these quantities (or all) bias-corrected if that is asked for."""
        results, quantities = self._record.results, self._record.results.quantities
        for name in (names or quantities.names) if bias_correct and quantities.of(RANDOM) else ():
            if quantities.kinds[quantities[name].name] != PARAMETER:
                self._refuse_derived(name, "bias-corrected")
                results = bias.corrected(self._record.live("Bias correction"), results, name, errors)
        return results

    def _refuse_derived(self, name: str, how: str) -> None:
        if self._record.results.quantities.kinds.get(name) == DERIVED:
            raise AdmbpyError(
                f"`{name}` was derived after the fit, so it cannot be {how}. Give it to `self.report` in the model."
            )


def _origin(assessment: Fit | None) -> Origin | None:
    from admbpy.sweeps.origin import Origin

    return (
        None
        if assessment is None
        else Origin.of(fit_record(assessment, "`assessment`").live("A closed loop"))
    )


def fit_of(optimum: Optimum, warn: bool = True) -> Fit:
    """The fit at an optimum, with a warning of any problems that the user did not ask for."""
    job = f"the standard errors of {optimum.problem.name}"
    with (
        progress.doing(f"computing {job}"),
        memory.needing(f"compute {job}", 'Report fewer values, or use `hessian="none"`.'),
    ):
        results = results_of(optimum)
    if warn and any(finding.check != Check.NO_HESSIAN for finding in results.findings):
        headline = display.headline(results.model, results.verdict)
        warnings.warn(f"{headline}. {' '.join(results.verdict.problems)}", AdmbpyWarning, stacklevel=3)
    return Fit(FitRecord(results, optimum))
