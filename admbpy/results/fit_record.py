"""What a `Fit` holds: its numbers, and the optimum that further work starts from."""

import platform
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

import admbpy
from admbpy.core.errors import AdmbpyError
from admbpy.core.quantities import PARAMETER, RANDOM
from admbpy.inference.results import Results
from admbpy.results.result import Result, record_of
from admbpy.search.phases import Optimum, find_optimum

if TYPE_CHECKING:
    from admbpy.inference.fitted import Fitted
    from admbpy.model.model_problem import ModelProblem

_SAME_OBJECTIVE = 1e-6
"""A refit from the estimates repeats the objective far more closely than this, unless the model has changed."""


class FitRecord:
    """A fit from a file has no optimum. One from a pickle finds it again, the first time that it is needed."""

    def __init__(
        self, results: Results, optimum: Optimum | None = None, provenance: Mapping[str, Any] | None = None
    ) -> None:
        self.results = results
        """With any quantities that `Fit.derive` added."""
        self._optimum, self._provenance = optimum, provenance
        self._pickled_model: bytes | None = None

    @property
    def optimum(self) -> Optimum | None:
        if self._optimum is None and self._pickled_model is not None:
            self._optimum = self._refit(self._pickled_model)
        return self._optimum

    def live(self, what: str) -> Optimum:
        """The optimum, or an error that says that `what` needs the model."""
        if (optimum := self.optimum) is None:
            raise AdmbpyError(
                f"{what} needs the model, which a saved fit does not hold. Fit it again; "
                "`model.fit(start={name: saved.estimate(name), ...})` starts at the answer."
            )
        return optimum

    @cached_property
    def provenance(self) -> dict[str, Any]:
        if self._provenance is not None:
            return dict(self._provenance)
        from importlib.metadata import version

        optimum = self.live("The provenance")
        versions = {"admbpy": admbpy.__version__, "jax": version("jax"), "numpy": np.__version__}
        settings = {name: repr(value) for name, value in vars(optimum.settings).items()}
        return {
            "versions": {**versions, "python": platform.python_version()},
            "data": optimum.problem.checksums(),
            "observed": _observed(optimum),
            "settings": {**settings, "reml": repr(getattr(optimum.problem, "reml", ()))},
        }

    @property
    def has_model(self) -> bool:
        """Whether there is a Python model to ask for its data, as a saved fit and a template have not."""
        from admbpy.model.model_problem import ModelProblem

        return self.optimum is not None and isinstance(self.optimum.problem, ModelProblem)

    def model_problem(self, what: str) -> "ModelProblem":
        """The Python model with its data, or an error that says that `what` needs them."""
        if self.optimum is None:
            raise AdmbpyError(f"{what} needs the model and its data, which a saved fit does not hold.")
        if not self.has_model:
            raise AdmbpyError(f"{what} needs a Python model: a template states no distributions.")
        return cast("ModelProblem", self.optimum.problem)

    @cached_property
    def fitted(self) -> "dict[str, Fitted]":
        """The fitted values and residuals of each data set."""
        from admbpy.inference.fitted import fitted_values

        self.model_problem("A picture of the data")
        return fitted_values(self.live("A picture of the data"))

    def with_results(self, results: Results) -> "FitRecord":
        other = FitRecord(results, self._optimum, self._provenance)
        other._pickled_model = self._pickled_model
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Compiled programs cannot be pickled, so the model and the settings go in place of the optimum."""
        pickled = self._pickled_model if self._optimum is None else _pickled_model(self._optimum)
        return {
            "results": self.results,
            "_optimum": None,
            "_provenance": self.provenance,
            "_pickled_model": pickled,
        }

    def _refit(self, pickled: bytes) -> Optimum:
        import pickle

        from admbpy.model.model_problem import problem_of

        model, reml, settings = pickle.loads(pickled)
        results, problem = self.results, problem_of(model, reml)
        quantities = results.quantities
        start = {name: quantities.take(name, results.estimates) for name in quantities.of(PARAMETER, RANDOM)}
        again = replace(settings, start=start, first_phase=problem.last_phase)
        optimum = find_optimum(problem, again)
        if not abs(optimum.point.value - results.nll) <= _SAME_OBJECTIVE * max(1.0, abs(results.nll)):
            raise AdmbpyError(
                f"This fit was unpickled, and its model now reaches an objective of {optimum.point.value:.6f}, "
                f"not {results.nll:.6f}: the model has changed, or the fit had not converged. Fit it again."
            )
        return replace(optimum, settings=settings)


def _observed(optimum: Optimum) -> list[str]:
    """The inputs that the likelihood may be of. A raw term may be of any array, and a template's of any input."""
    problem, program = optimum.problem, optimum.stage.program
    if not hasattr(program, "observed"):
        return list(problem.checksums())
    raw = any(kind == "add_nll" for kind, _ in program.terms)
    data = cast("ModelProblem", problem).data
    return [name for name, value in data.items() if name in program.observed or (raw and np.ndim(value))]


def _pickled_model(optimum: Optimum) -> bytes | None:
    """None for a template, or a model that holds what cannot be pickled. The fit then loads as a saved one."""
    import pickle

    import cloudpickle

    from admbpy.model.model_problem import ModelProblem

    if not isinstance(optimum.problem, ModelProblem):
        return None
    try:
        return bytes(cloudpickle.dumps((optimum.problem.model, optimum.problem.reml, optimum.settings)))
    except (pickle.PicklingError, TypeError):
        return None


def fit_record(fit: object, what: str) -> FitRecord:
    """The record of a `Fit`, or an error that says that `what` needs one."""
    if isinstance(fit, Result) and isinstance(record := record_of(fit), FitRecord):
        return record
    raise AdmbpyError(f"{what} needs the result of `model.fit()`, not a {type(fit).__name__}.")
