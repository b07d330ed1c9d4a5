"""A simulation check of the Laplace approximation.

At the true parameters the gradient of an exact marginal likelihood has mean zero over simulated data.
Where the approximation is poor it has not, and its mean over its variance gives the bias of the estimates.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError, ModelError
from admbpy.core.quantities import Quantity
from admbpy.core.verdict import Status
from admbpy.graph.interpreter import interpret
from admbpy.inference.verdict import on_bounds
from admbpy.results.sweeps.base import Resampled
from admbpy.sweeps import rows
from admbpy.sweeps.dependence import terms_reading
from admbpy.sweeps.engines import EVALUATIONS_PER_FIT, Route
from admbpy.sweeps.job import Base, Job
from admbpy.sweeps.origin import Origin, ticked, whole_number
from admbpy.sweeps.refit import Varied
from admbpy.sweeps.resampler import Resampler, streams
from admbpy.sweeps.sampler import PARAMETRIC

_SIGNIFICANT = 0.01


class LaplaceCheck(Resampled):
    """The gradient of the marginal likelihood at the true parameters, for each simulated set of data.

    `Fit.check_laplace` makes one.

    >>> class Groups(ad.Model):
    ...     y, mean, u = ad.Data("group"), ad.Parameter(0.0), ad.RandomEffect(0.0, "group")
    ...     def procedure(self):
    ...         self.process("u", ad.Normal(self.mean, 1))
    ...         self.observe("y", ad.Poisson(jnp.exp(self.u)))
    >>> 0 <= Groups(y=[0, 3, 1, 7]).fit().check_laplace(20, seed=1).p_value <= 1
    True
    """

    kind = "laplace check"

    @property
    def p_value(self) -> float:
        """Of Hotelling's test that the gradient has mean zero, as it has if the approximation is exact."""
        from scipy.stats import f

        count, size = self._scores.shape
        distance = -count * self._scores.mean(axis=0) @ self._shift()[0]
        return float(f.sf(distance * (count - size) / (size * (count - 1)), size, count - size))

    def summary(self) -> pd.DataFrame:  # type: ignore[override]
        """Each parameter's bias from the approximation, also in SEs, and its Monte Carlo error."""
        (bias, errors), record = self._shift(), self._record
        columns = {
            "estimate": record.base[record.columns.span("point")],
            "bias": bias,
            "bias_in_se": bias / errors,
            "monte_carlo_se": errors / np.sqrt(len(self._scores)),
            "failed": self._failed,
        }
        return pd.DataFrame(columns, index=record.section("score").names)

    @property
    def _scores(self) -> np.ndarray:
        return self._record.read(self._record.columns.span("score"))[self.converged]

    @property
    def _is_enough(self) -> bool:
        return len(self._scores) >= self._scores.shape[1] + 2

    def _shift(self) -> tuple[np.ndarray, np.ndarray]:
        """The Newton step from the mean gradient, and SEs. The gradient's variance is the information."""
        scores = self._scores
        if not self._is_enough:
            raise AdmbpyError(
                f"A check of {scores.shape[1]} parameters needs many more than {len(scores)} replicates."
            )
        scale = np.where(scores.std(axis=0) > 0, scores.std(axis=0), np.nan)
        inverse = np.linalg.pinv(np.atleast_2d(np.cov(np.nan_to_num(scores / scale).T)), hermitian=True)
        covariance = np.nan_to_num(inverse / np.outer(scale, scale))
        return -covariance @ scores.mean(axis=0), np.where(
            np.isnan(scale), np.nan, np.sqrt(np.diagonal(covariance))
        )

    def _findings(self) -> list[str]:
        if not self._is_enough:
            return ["There are too few replicates to test this many parameters."]
        if self.p_value >= _SIGNIFICANT:
            return []
        biases = self.summary()["bias_in_se"]
        worst = biases.abs().idxmax()
        return [
            f"The approximation biases the estimates (p = {self.p_value:.2g}), `{worst}` most, by "
            f"{biases[worst]:.2g} standard errors. If that matters, fit with `integration=ad.GaussHermite()` "
            "or `ad.ImportanceSampling()`."
        ]

    def _shown(self) -> pd.DataFrame:
        return self.summary().assign(p_value=self.p_value) if self._is_enough else pd.DataFrame()


def job(base: Base, n: int, seed: int | None) -> Job:
    """The arguments are those of `Fit.check_laplace`."""
    if not base.optimum.integrated.any():
        raise ModelError("This fit integrates out no random effects, so it has no approximation to check.")
    n, seed, kept = whole_number("n", n), base.seed(seed), base.positions
    resampler = Resampler(base.origin, base.results.estimates, PARAMETRIC, None, seed)
    _check_is_simulated(resampler)
    origin, engine = base.on_engine(n // EVALUATIONS_PER_FIT, resampler.dtypes)
    chosen = np.flatnonzero(origin.free & ~on_bounds(base.optimum))
    if not len(chosen):
        raise ModelError("The check needs a parameter that is estimated and not on a bound.")
    varied, prior_gradient = Varied(origin, resampler.dtypes), _prior_gradient(origin, resampler.processes)
    scores = [Quantity(origin.problem.parameters.name(i)) for i in chosen.tolist()]
    base_row = base.row(score=scores, point=scores)
    base_row.section("score")[:] = (base.optimum.point.gradient - prior_gradient)[chosen]
    base_row.section("point")[:] = origin.x[chosen]

    def fill(block: rows.Block, route: Route) -> None:
        drawn = resampler.draw(streams(block.start, block.stop), route)
        block.section("value")[:] = origin.elements(drawn.x, drawn.u, drawn.reports)[:, kept]
        block.rows[:, rows.STATUS], block.section("point")[:] = Status.INVALID, origin.x[chosen]
        block.explain(drawn.invalid)
        for row in (row for row in range(len(block)) if row not in drawn.invalid):
            surface = varied.with_data({name: each[row, ...] for name, each in drawn.data.items()}).surface
            point = surface.at(origin.x, drawn.u[row])
            status = Status.CONVERGED if point.finite else Status.NOT_FINITE
            block.rows[row, rows.FACTS] = status, point.value, np.nan, 1
            block.section("score")[row] = (point.gradient - prior_gradient)[chosen]
            if not point.finite:
                block.explain({row: "The objective or its gradient is not finite at the true parameters."})

    return Job(
        *(origin, engine, n, seed, base_row, fill),
        options=resampler.options,
        notes=base.notes,
        signature=resampler.signature,
        prepare=[resampler.prepare],
        model_of=lambda k: origin.declared.model.replace(**resampler.data_of(k, engine)),
        serial=bool(varied.baked),
    )


def _check_is_simulated(resampler: Resampler) -> None:
    """Raise an error unless the simulated data come from the very likelihood that is tested."""
    program, sampler = resampler.origin.program, resampler.sampler
    assert sampler is not None
    if sampler.anchored:
        raise ModelError(
            f"The distribution of {ticked(sampler.anchored)} is computed from those data, as with a closed-form q, "
            "so it is not a model to check by simulation. Estimate such quantities as parameters."
        )
    reading = terms_reading(
        program, [name for name in program.observed if name not in program.baked], random=True
    )
    if raw := [name for kind, name in reading if kind == "add_nll"]:
        raise ModelError(
            f"The terms {ticked(raw)} depend on the random effects or the observations, but cannot be "
            "simulated from. Write them with `self.observe` or `self.process`."
        )


def _prior_gradient(origin: Origin, redrawn: tuple[str, ...]) -> np.ndarray:
    """Of the terms that are not simulated. They pull one way whatever the data, which is no fault of Laplace's."""
    program, drawn = origin.program, {*origin.program.observed, *redrawn}
    places = [
        place
        for place, (kind, name) in zip(program.places.terms, program.terms, strict=True)
        if kind not in ("observe", "process") or name not in drawn
    ]
    if not places:
        return np.zeros(len(origin.x))
    graph, arguments = program.graph.only(places), [origin.stage.inputs[name] for name in program.arguments]

    def total(x: jax.Array, u: jax.Array, arguments: list[jax.Array]) -> jax.Array:
        return jnp.stack([jnp.sum(term) for term in graph(*arguments, x, u)]).sum()

    return interpret(jax.grad(total), origin.x, origin.u, arguments)
