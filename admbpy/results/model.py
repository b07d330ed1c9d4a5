"""`Model`, the class that users subclass."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from admbpy.core.backend import Engine
from admbpy.model.base import Template
from admbpy.model.model_problem import problem_of
from admbpy.results.fit import Fit, fit_of
from admbpy.search.phases import Settings, find_optimum


class Model(Template):
    """Declare `Data`, `Parameter` and `RandomEffect` attributes, write `procedure`, and pass data by keyword.

    class Line(ad.Model):
        x = ad.Data("point")
        y = ad.Data("point")
        slope = ad.Parameter(1.0)
        sd = ad.Parameter(1.0, lower=0)

        def procedure(self):
            self.observe("y", ad.Normal(self.slope * self.x, self.sd))

    fit = Line(x=[1, 2, 3], y=[2.1, 3.9, 6.2]).fit()
    """

    def fit(
        self,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        *,
        optimizer: Literal["bfgs", "lbfgs"] = "bfgs",
        max_evaluations: int | None = None,
        hessian: Literal["auto", "exact", "differences", "none"] = "auto",
        reml: str | Sequence[str] = (),
        integration: Any = None,
        engine: Engine = "auto",
    ) -> Fit:
        """Minimise the objective phase by phase, and compute standard errors.

        `start` replaces starting values by name, and `fixed` holds parameters at given values. Each value is a
        number, an array with NaN for elements to leave alone, or `{label: value}`. `optimizer="lbfgs"` suits
        thousands of parameters. `max_evaluations` is the budget of each phase. `hessian="none"` skips standard
        errors. `reml` names parameters to integrate out with the random effects, and `integration` replaces the
        Laplace approximation by `ad.GaussHermite` or `ad.ImportanceSampling`. `engine` chooses the back end.

        A fit with problems is returned all the same, with an `AdmbpyWarning`.
        """
        start, fixed = copy.deepcopy(dict(start or {})), copy.deepcopy(dict(fixed or {}))
        settings = Settings(start, fixed, optimizer, max_evaluations, hessian, integration, engine=engine)
        return fit_of(
            find_optimum(problem_of(self, (reml,) if isinstance(reml, str) else tuple(reml)), settings)
        )
