"""The methods of `Fit` that run many fits. Their machinery is imported on first use."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

from admbpy.core import storage
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.model.base import Template
from admbpy.model.model_problem import problem_of
from admbpy.results.estimates import Estimates

if TYPE_CHECKING:
    from admbpy.results.sweep_diagnostics import Grid, Jitter, LaplaceCheck, Retrospective
    from admbpy.results.sweep_resampling import Bootstrap, Simulation, Study
    from admbpy.sweeps.job import Base, Job
    from admbpy.sweeps.resampler import Resample
    from admbpy.sweeps.sampler import Redraw


class Running(TypedDict, total=False):
    """Options of every sweep. None of them changes a replicate."""

    keep: str | Sequence[str] | None
    """The parameters, random effects and reports to keep; by default all."""
    path: storage.PathLike | None
    """A folder to stream the rows to. The same call resumes there, or with a larger `n` goes on."""
    workers: int | None
    """Threads on this machine; by default one for each core."""
    client: Any
    """A Dask `distributed.Client` to run on instead."""
    devices: Sequence[Any] | None
    """JAX devices to vectorise over; by default any accelerators."""
    chunk: int | None
    """Replicates in one task; by default adapted to their pace."""
    progress: bool


class SweepMethods(Estimates):
    def simulate(
        self,
        n: int = 1,
        *,
        seed: int | None = None,
        truth: Mapping[str, Any] | None = None,
        resample: Resample = "parametric",
        redraw: Redraw = None,
        **running: Unpack[Running],
    ) -> Simulation:
        """New data from the `observe` statements: see `.values("cpue")`, of shape (n, ...), and `.model(k)`.

        `truth` replaces estimates or inputs by name. Random effects are redrawn and deviations estimated as
        parameters are held; `redraw` may be False for none, True for every `process`, or a list of names.
        Missing observations stay missing. These are the data that `bootstrap` fits, given the same seed.
        """
        from admbpy.sweeps.bootstrap import Simulation

        if truth is not None and not isinstance(truth, Mapping):
            raise AdmbpyError(
                "`truth` must be values by name. To simulate from another fit, call its `simulate`."
            )
        return self._sweep(
            lambda base, seed: Simulation(base, seed, truth, resample, redraw), n, seed, running
        )

    def bootstrap(
        self,
        n: int,
        *,
        seed: int | None = None,
        resample: Resample = "parametric",
        redraw: Redraw = None,
        **running: Unpack[Running],
    ) -> Bootstrap:
        """Refit to `n` new sets of data: see `.values(name)`, of shape (n, ...), and `.summary()`.

        `resample` is "parametric", "residual", or a function `(rng, data)` that returns new inputs by
        name, where `data` has the inputs and the estimates as attributes. A dict chooses for each data set,
        among those and "unchanged"; there a function returns the one array, and a data set left out is
        parametric. `redraw` is as for `simulate`. `Running` describes `keep`, `path`, `workers` and `client`.
        """
        from admbpy.sweeps.bootstrap import Bootstrap

        return self._sweep(lambda base, seed: Bootstrap(base, seed, resample, redraw), n, seed, running)

    def simulation_study(
        self,
        n: int,
        *,
        seed: int | None = None,
        truth: Mapping[str, Any] | Estimates | Template | None = None,
        simulate: Resample = "parametric",
        redraw: Redraw = None,
        coverage: bool = True,
        level: float = 0.95,
        bootstrap: int = 0,
        resample: Resample = "parametric",
        **running: Unpack[Running],
    ) -> Study:
        """Repeat this fit on `n` simulated sets of data: `.summary()` has the bias, CV and coverage.

        The data come from this fit; or `truth` is other values by name, another fit, or a model at its
        starting values. `coverage=False` skips each replicate's standard errors, which are most of the work.
        With `bootstrap`, each replicate gets that many of its own, made by `resample`.
        """
        from admbpy.sweeps.origin import Origin
        from admbpy.sweeps.study import Study

        true: Any = truth
        if isinstance(truth, Estimates):
            true = Origin.of(truth._live("A simulation study"), truth._results)
        elif isinstance(truth, Template):
            true = Origin.at_start(problem_of(truth))

        def study(base: Base, seed: int) -> Job:
            intervals = {"coverage": coverage, "level": level, "bootstrap": bootstrap, "resample": resample}
            return Study(base, seed, true, simulate, redraw, **intervals)  # type: ignore[arg-type]

        return self._sweep(study, n, seed, running)

    def grid(self, values: Mapping[str, Sequence[float]], **running: Unpack[Running]) -> Grid:
        """Refit at every combination of fixed values of parameters or inputs, such as `{"M": [0.1, 0.2]}`."""
        from admbpy.sweeps.starts import Grid

        return self._sweep(lambda base, _: Grid(base, values), None, None, running)

    def jitter(
        self, n: int = 50, *, seed: int | None = None, spread: float = 0.3, **running: Unpack[Running]
    ) -> Jitter:
        """Refit through all phases from `n` starts around the estimates: see `.optima()` and `.better`.

        `spread` is the SD of the starts: on the log scale from one bound, on the logit scale between two, and
        otherwise relative to the parameter's size.
        """
        from admbpy.sweeps.starts import Jitter

        return self._sweep(lambda base, seed: Jitter(base, seed, spread), n, seed, running)

    def retrospective(
        self,
        peels: int = 5,
        *,
        dim: str = "year",
        method: Literal["auto", "mask", "truncate"] = "auto",
        times: Mapping[str, Any] | None = None,
        **running: Unpack[Running],
    ) -> Retrospective:
        """Refit without the last 1, 2, ... `peels` years of data: `.mohns_rho(name)`, `.mase(name)`.

        "mask" makes the later observations missing, and allows hindcasts. "truncate" shortens every input
        along `dim`, and compiles the model for each peel. "auto" masks unless that could give another fit.
        For observations that lack `dim`, `times` gives their years by name: an array, an input's name, or
        None to keep them all.
        """
        from admbpy.sweeps.retrospective import Retrospective

        return self._sweep(
            lambda base, _: Retrospective(base, peels, dim, method, times), None, None, running
        )

    def check_laplace(
        self, n: int = 200, *, seed: int | None = None, **running: Unpack[Running]
    ) -> LaplaceCheck:
        """Test the Laplace approximation on `n` simulated sets of data: see `.p_value` and `.summary()`."""
        from admbpy.sweeps.laplace_check import LaplaceCheck

        return self._sweep(LaplaceCheck, n, seed, running)

    def _sweep(
        self, make: Callable[[Base, int], Job], n: int | None, seed: int | None, running: Running
    ) -> Any:
        """`n` is None for a job that knows its own length."""
        from admbpy.results.sweep_loading import KINDS
        from admbpy.sweeps import runner
        from admbpy.sweeps.job import Base

        options = runner.Options.of(running)
        job = make(Base(self._live("A sweep"), self._results, options.keep), options.seed(seed))
        for note in job.notes:
            warnings.warn(note, AdmbpyWarning, stacklevel=3)
        sweep = KINDS[job.kind](runner.run(job, job.length or n, options), job)
        sweep._warn(stacklevel=3)
        return sweep
