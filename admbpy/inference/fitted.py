"""The fitted values of all of a model's data."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import AdmbpyError, ModelError
from admbpy.core.intervals import normal_quantile
from admbpy.core.quantities import Quantity
from admbpy.inference.residuals import Statement, at_estimates
from admbpy.model.model_problem import ModelProblem
from admbpy.model.tracing import ModelProgram
from admbpy.search.phases import Optimum

LEVEL = 0.95


class Fitted(NamedTuple):
    """Flat arrays for one `observe`. What its distribution cannot give is None."""

    quantity: Quantity
    observed: np.ndarray
    composition: bool
    discrete: bool
    predicted: np.ndarray | None = None
    residual: np.ndarray | None = None
    lower: np.ndarray | None = None
    """With `upper`, the central range of an observation, given the estimates."""
    upper: np.ndarray | None = None
    origin: np.ndarray | None = None
    """If samples were laid out by their years, each element's position in the data, or -1."""

    def arranged(self, flat: np.ndarray) -> np.ndarray:
        """Values in the order of the data, in the order of `quantity`."""
        return flat if self.origin is None else np.append(flat, np.nan)[self.origin]

    def need(self, part: str) -> np.ndarray:
        if getattr(self, part) is None:
            lacks = (
                "`expected`" if part == "predicted" else "`cdf` (or `expected` and `variance`, if discrete)"
            )
            raise AdmbpyError(
                f"The distribution of `{self.quantity.name}` needs the method {lacks} for this."
            )
        return getattr(self, part)


def fitted_values(optimum: Optimum) -> dict[str, Fitted]:
    """By the name of each data set that a Python model observes."""
    problem, program = optimum.problem, optimum.stage.program
    assert isinstance(problem, ModelProblem) and isinstance(program, ModelProgram)
    found = at_estimates(optimum, _evaluate, Statement(program)) if program.observed else {}
    known = {}
    for name in program.observed:
        (composition, discrete), parts = found[name]
        observed = np.ravel(problem.data[name]).astype(float)
        data = Fitted(problem.data_quantity(name), observed, bool(composition), bool(discrete), **parts)
        known[name] = _by_year(data, problem.data) if composition else data
    return known


def _by_year(data: Fitted, inputs: Mapping[str, Any]) -> Fitted:
    """Rows along a dim such as "sample", laid out by any inputs `sample_year` and `sample_fleet`."""
    quantity = data.quantity
    if len(quantity.dims) != 2:
        return data
    keys = {dim: inputs.get(f"{quantity.dims[0]}_{dim}", 0) for dim in ("fleet", "year")}
    keys = {dim: values for dim, values in keys.items() if np.shape(values) == quantity.shape[:1]}
    if "year" not in keys or len(set(zip(*keys.values(), strict=True))) < quantity.shape[0]:
        return data
    labels, places = zip(*(np.unique(values, return_inverse=True) for values in keys.values()), strict=True)
    origin = np.full((*map(len, labels), quantity.shape[1]), -1)
    origin[places] = np.arange(quantity.size).reshape(quantity.shape)
    table = Quantity(
        quantity.name, origin.shape, (*keys, quantity.dims[1]), (*labels, quantity.axis_labels(1))
    )
    data = data._replace(quantity=table, origin=origin.ravel())
    parts: dict[str, Any] = {part: getattr(data, part) for part in ("observed", "predicted", "residual")}
    parts = {part: data.arranged(v) for part, v in parts.items() if v is not None}
    return data._replace(**parts)


def _evaluate(observations: Statement, inputs: Mapping[str, Any], x: Any, u: Any) -> dict[str, Any]:
    run, z = observations.program.run(x, u, inputs), normal_quantile(LEVEL)
    found = {}
    for name in observations.program.observed:
        distribution, value, parts = run.distributions[name], jnp.asarray(run.value(name), float), {}
        # A user's distribution may lack any of these methods. `Fitted.need` tells them so.
        with contextlib.suppress(ModelError):
            parts["predicted"] = distribution.predicted(value)
        with contextlib.suppress(ModelError):
            parts["residual"] = jnp.where(jnp.isnan(value), jnp.nan, distribution.residual(value))
        if not distribution.event_ndim and not distribution.discrete:
            with contextlib.suppress(ModelError):
                parts["lower"], parts["upper"] = (
                    distribution.from_residual(jnp.full(value.shape, r)) for r in (-z, z)
                )
        kind = np.array([distribution.discrete and distribution.event_ndim == 1, distribution.discrete])
        found[name] = kind, {part: jnp.broadcast_to(v, value.shape).ravel() for part, v in parts.items()}
    return found
