"""The density of a parameter's declared prior, to set beside its posterior."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import ModelError
from admbpy.model.blocks import prior_of
from admbpy.model.bound import bound_of
from admbpy.model.declarations import Parameter
from admbpy.model.model_problem import ModelProblem
from admbpy.search.phases import Optimum


def prior_density(optimum: Optimum, name: str, position: int, grid: np.ndarray) -> np.ndarray | str:
    """The density of one element on the grid, cut at its bounds and rescaled; or why there is none to draw."""
    problem = optimum.problem
    if not isinstance(problem, ModelProblem):
        return "no declared prior"
    declared = bound_of(problem.model).declarations.get(name)
    if not isinstance(declared, Parameter):
        return "no declared prior"
    try:
        prior = prior_of(declared, problem.model)
    except AttributeError:  # It read another parameter, which has a value only in the procedure.
        return "prior depends on parameters"
    block = bound_of(problem.model).blocks[name]
    lower, upper = block.quantity.bounds(position)
    if prior is None:
        if name in optimum.stage.program.processes:
            return "follows a process"
        return np.full(len(grid), 1 / (upper - lower)) if np.isfinite(upper - lower) else "no declared prior"
    if prior.event_ndim or block.sum_to_zero:
        return "joint prior"

    def element(method: Any, points: Any) -> Any:
        shape = block.quantity.shape
        return jax.vmap(
            lambda point: jnp.broadcast_to(method(jnp.full(shape, point)), shape).ravel()[position]
        )(points)

    def density(points: Any, ends: Any) -> Any:
        mass = 1.0
        if np.isfinite([lower, upper]).any():
            with contextlib.suppress(ModelError):
                below = element(prior.cdf, ends)
                mass = (below[1] if np.isfinite(upper) else 1.0) - (below[0] if np.isfinite(lower) else 0.0)
        return jnp.exp(element(prior.log_density, points)) / mass

    return np.asarray(jax.jit(density)(grid, np.array([lower, upper])))
