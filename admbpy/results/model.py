"""`Model`, the class that users subclass."""

import copy
from collections.abc import Mapping, Sequence
from typing import Literal

from numpy.typing import ArrayLike

from admbpy.core.backend import Engine
from admbpy.core.integration import Integration
from admbpy.model.base import Template
from admbpy.model.inspection import Inspection, inspect
from admbpy.model.model_problem import problem_of
from admbpy.results.fit import Fit, fit_of
from admbpy.search.objective import Objective
from admbpy.search.phases import Settings, find_optimum


class Model(Template):
    """Declare `Data`, `Parameter` and `RandomEffect` attributes, write `procedure`, and pass data by keyword.

    >>> class Line(ad.Model):
    ...     x = ad.Data("point")
    ...     y = ad.Data("point")
    ...     slope = ad.Parameter(1.0)
    ...     sd = ad.Parameter(1.0, lower=0)
    ...
    ...     def procedure(self):
    ...         self.observe("y", ad.Normal(self.slope * self.x, self.sd))
    >>> fit = Line(x=[1, 2, 3], y=[2.1, 3.9, 6.2]).fit()
    >>> round(fit.estimate("slope"), 3)
    2.036
    """

    def fit(
        self,
        start: Mapping[str, ArrayLike] | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
        *,
        optimizer: Literal["bfgs", "lbfgs"] = "bfgs",
        max_evaluations: int | None = None,
        hessian: Literal["auto", "exact", "differences", "none"] = "auto",
        reml: str | Sequence[str] = (),
        integration: Integration | None = None,
        engine: Engine = "auto",
    ) -> Fit:
        """Minimise the objective phase by phase, and compute standard errors.

        A fit with problems is returned all the same, with an `AdmbpyWarning`.

        Args:
            start: Starting values by name. Each is a number, an array with NaN for elements to leave alone, or
                `{label: value}`.
            fixed: Values, in the same forms, at which parameters are held.
            optimizer: "lbfgs" suits thousands of parameters.
            max_evaluations: The budget of each phase.
            hessian: Whether it is exact or from differences of the gradient. "none" skips standard errors.
            reml: The names of parameters to integrate out with the random effects.
            integration: `ad.GaussHermite()` or `ad.ImportanceSampling()`, in place of the Laplace approximation.
            engine: "tape" compiles nothing for the model, so it answers sooner; "xla" compiles it, which pays
                over many fits. "auto" chooses, and `fit.engine` says which ran.
        """
        start, fixed = copy.deepcopy(dict(start or {})), copy.deepcopy(dict(fixed or {}))
        settings = Settings(start, fixed, optimizer, max_evaluations, hessian, integration, engine=engine)
        return fit_of(
            find_optimum(problem_of(self, (reml,) if isinstance(reml, str) else tuple(reml)), settings)
        )

    def inspect(self, values: Mapping[str, ArrayLike] | None = None) -> Inspection:
        """Run `procedure` once on real numbers, so that `print` and `breakpoint()` work inside it.

        It gives `.nll`, `.components`, `.terms` and `.reports`, even where they are NaN.

        Args:
            values: Of parameters and random effects by name, in the forms of `start`. The rest are at their start.

        >>> class Mean(ad.Model):
        ...     y, mean = ad.Data("point"), ad.Parameter(0.0)
        ...     def procedure(self):
        ...         print("errors", self.y - self.mean)
        ...         self.add_nll("squares", (self.y - self.mean) ** 2)
        >>> Mean(y=[1.0, 4.0]).inspect({"mean": 2.0}).nll
        errors [-1.  2.]
        5.0
        """
        return inspect(problem_of(self), dict(values or {}))

    def objective(
        self,
        start: Mapping[str, ArrayLike] | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
        *,
        engine: Engine = "auto",
    ) -> Objective:
        """The function that `fit` minimises, for SciPy or another sampler.

        It has `.start`, `.names` and `.bounds`, and `.value(x)`, `.gradient(x)` and `.hessian(x)`.

        Args:
            start, fixed, engine: As for `fit`.

        >>> from scipy import optimize
        >>> class Mean(ad.Model):
        ...     y, mean = ad.Data("point"), ad.Parameter(0.0)
        ...     def procedure(self):
        ...         self.observe("y", ad.Normal(self.mean, 1.0))
        >>> f = Mean(y=[1.0, 4.0]).objective()
        >>> f.names, optimize.minimize(f.value, f.start, jac=f.gradient, bounds=f.bounds).x.round(6).tolist()
        (['mean'], [2.5])
        """
        return Objective(problem_of(self), Settings(dict(start or {}), dict(fixed or {}), engine=engine))
