"""`Objective`: a model as a plain function of its free values, for other optimisers and samplers."""

import numpy as np
from numpy.typing import ArrayLike

from admbpy.core.backend import Point
from admbpy.core.errors import ModelError
from admbpy.core.problem import Problem
from admbpy.core.starts import starting_point
from admbpy.search.phases import Settings, surface_for


class Objective:
    """What a fit minimises in its last phase, with any random effects integrated out.

    Each method takes the free values on their natural scale, in the order of `names`.

    Attributes:
        names: Of the free values, such as `"K"` or `"q[spring]"`.
        start: Their starting values.
        bounds: A `(lower, upper)` pair for each, as SciPy takes them. They are the caller's to keep.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        parameters, last = problem.parameters, problem.last_phase
        (x, x_phases), (u, u_phases) = starting_point(
            (parameters, problem.random), settings.start, settings.fixed
        )
        stage, self._free = problem.stage(last, True, x, u), x_phases >= 0
        self._surface = surface_for(problem, stage, self._free, u_phases >= 0, settings)
        if self._surface.backend.outputs(x, u).faulty:
            raise ModelError(
                problem.explain(stage, x, u) or "The model cannot be evaluated at its starting values."
            )
        self._last = self._surface.at(x, u)
        self._first_guess = self._guess = self._last.u if self._last.finite else u
        self.names = [parameters.name(k) for k in np.flatnonzero(self._free)]
        self.start = x[self._free]
        self.bounds = list(
            zip(parameters.lower[self._free].tolist(), parameters.upper[self._free].tolist(), strict=True)
        )

    def value(self, x: ArrayLike) -> float:
        """The negative log-likelihood, priors included. It is infinite where the model is undefined."""
        value = self._at(x).value
        return value if np.isfinite(value) else np.inf

    def gradient(self, x: ArrayLike) -> np.ndarray:
        """Its exact gradient, which costs nothing more after `value` at the same point."""
        return self._at(x).gradient[self._free]

    def hessian(self, x: ArrayLike) -> np.ndarray:
        """Its Hessian: exact, or with random effects from central differences of the gradient."""
        point = self._at(x)
        hessian = self._surface.curvature(point, np.zeros(len(point.x))).hessian
        return hessian[np.ix_(self._free, self._free)] + (0.0 if point.finite else np.nan)

    def _at(self, values: ArrayLike) -> Point:
        if np.shape(values) != self.start.shape:
            raise ModelError(
                f"The objective takes {len(self.start)} free values, not an array of shape {np.shape(values)}."
            )
        point = self._last
        x = point.x.copy()
        x[self._free] = values
        if not np.array_equal(x, point.x):
            point = self._surface.at(x, self._guess)
            if not point.finite and self._guess is not self._first_guess:
                point = self._surface.at(x, self._first_guess)
            self._last, self._guess = point, point.u if point.finite else self._guess
        return point
