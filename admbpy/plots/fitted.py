"""The fitted values of all of a model's data, from one compiled program."""

import contextlib
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import AdmbpyError, ModelError, suggest
from admbpy.core.quantities import Quantity
from admbpy.inference.results import normal_quantile
from admbpy.model.model_problem import ModelProblem
from admbpy.model.tracing import ModelProgram
from admbpy.results.estimates import Estimates
from admbpy.xla.compiled import compiled

LEVEL = 0.95

_known: weakref.WeakKeyDictionary[Estimates, dict[str, "Fitted"]] = weakref.WeakKeyDictionary()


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


@dataclass(frozen=True)
class _Observations:
    program: ModelProgram

    @property
    def key(self) -> str:
        return self.program.key


def problem_of(fit: Any, what: str = "A picture of the data") -> ModelProblem:
    if not isinstance(fit, Estimates):
        raise AdmbpyError(f"{what} needs the result of `model.fit()`, not a {type(fit).__name__}.")
    if fit._optimum is None:
        raise AdmbpyError(f"{what} needs the model and its data, which a saved fit does not hold.")
    if not isinstance(fit._optimum.problem, ModelProblem):
        raise AdmbpyError(f"{what} needs a Python model: a template states no distributions.")
    return fit._optimum.problem


def all_fitted(fit: Estimates) -> dict[str, Fitted]:
    problem = problem_of(fit)
    if fit not in _known:
        optimum = fit._live("")
        program, point = optimum.stage.program, optimum.point
        assert isinstance(program, ModelProgram)
        found = (
            _evaluate(_Observations(program), optimum.stage.inputs, point.x, point.u)
            if program.observed
            else {}
        )
        known = {}
        for name in program.observed:
            (composition, discrete), parts = found[name]
            observed = np.ravel(problem.data[name]).astype(float)
            data = Fitted(problem.data_quantity(name), observed, bool(composition), bool(discrete), **parts)
            known[name] = _by_year(data, problem.data) if composition else data
        _known[fit] = known
    return _known[fit]


def fitted(fit: Estimates, name: str | None, composition: bool | None = None) -> Fitted:
    """Without a name, the only data that are compositions, or that are not, or the only data of all."""
    found = all_fitted(fit)
    if not found:
        raise AdmbpyError("The model has no `self.observe`, so it has no fitted values or residuals.")
    if name is None:
        names = [name for name, each in found.items() if composition in (None, each.composition)]
        if len(names) != 1:
            raise AdmbpyError(f"Say which data to draw. The model observes {', '.join(map(repr, found))}.")
        (name,) = names
    if name not in found:
        raise AdmbpyError(f"`{name}` is not given to `self.observe`.{suggest(str(name), found)}")
    return found[name]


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


@compiled
def _evaluate(observations: _Observations, inputs: Mapping[str, Any], x: Any, u: Any) -> dict[str, Any]:
    run, z = observations.program.run(x, u, inputs), normal_quantile(LEVEL)
    found = {}
    for name in observations.program.observed:
        law, value, parts = run.distributions[name], jnp.asarray(run.value(name), float), {}
        # A user's distribution may lack any of these methods. `Fitted.need` tells them so.
        with contextlib.suppress(ModelError):
            parts["predicted"] = law.predicted(value)
        with contextlib.suppress(ModelError):
            parts["residual"] = jnp.where(jnp.isnan(value), jnp.nan, law.residual(value))
        if not law.event_ndim and not law.discrete:
            with contextlib.suppress(ModelError):
                parts["lower"], parts["upper"] = (
                    law.from_residual(jnp.full(value.shape, r)) for r in (-z, z)
                )
        kind = np.array([law.discrete and law.event_ndim == 1, law.discrete])
        found[name] = kind, {part: jnp.broadcast_to(v, value.shape).ravel() for part, v in parts.items()}
    return found
