"""Differential equations and integrals inside a procedure.

Both take fixed steps. An adaptive solver's loop cannot be differentiated to the third order, and its changing steps
make the objective rough. So each estimates its own error, and a fit is not converged if that is too large.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.graph import jax_internals
from admbpy.model import run
from admbpy.model.array_types import Numbers, Values
from admbpy.model.distributions.base import as_float

# The pair of orders 5 and 4 of Dormand and Prince (1980). The last stage is the slope at the step's end.
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_HALF_RANGE = 3.9
"""Of the variable in which an integral's nodes are even. They then come within 1e-33 of a finite limit."""


def solve_ode(
    slope: Callable[[Array, Array], Values],
    start: Values,
    times: Values,
    *,
    steps: int = 10,
    tolerance: float = 1e-5,
) -> Array:
    """The solution of dy/dt = slope(t, y) at each of `times`, along a first axis, by a Runge-Kutta method of order 5.

    Args:
        slope: A function of the time and the state, which may use parameters.
        start: The state at `times[0]`: a number or an array.
        times: Rising or falling.
        steps: How many are taken from each time to the next.
        tolerance: On the estimated error, as a share of the largest size that each state reaches. Beyond it a fit
            is not converged, and says to take more `steps`.

    >>> ad.solve_ode(lambda t, y: -0.5 * y, 100.0, [0, 1, 2]).round(4).tolist()
    [100.0, 60.6531, 36.7879]
    """
    start, times = as_float(start), as_float(times)
    if times.ndim != 1 or not len(times) or not (isinstance(steps, int) and steps > 0):
        raise ModelError(
            "`solve_ode` takes a list of `times`, the first being that of `start`, and a count of `steps`."
        )

    def rate(t: Array, y: Array) -> Array:
        if (change := as_float(slope(t, y))).shape != y.shape:
            raise ModelError(
                f"The slope in `solve_ode` has shape {change.shape}, but the state has shape {y.shape}."
            )
        return change

    def advance(
        state: tuple[Array, Array, Array], now: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], Array]:
        (y, first, error), (t, h) = state, now
        slopes = [first]
        for row in _STAGES:
            later = y + h * sum(weight * each for weight, each in zip(row, slopes, strict=True) if weight)
            slopes.append(rate(t + sum(row) * h, later))
        miss = h * sum(weight * each for weight, each in zip(_ERROR, slopes, strict=True) if weight)
        return (later, slopes[-1], error + jnp.abs(lax.stop_gradient(miss))), later

    lengths = jnp.diff(times)[:, None] / steps
    grid = (times[:-1, None] + lengths * np.arange(steps)).ravel(), jnp.repeat(lengths, steps)
    (_, _, error), path = lax.scan(advance, (start, rate(times[0], start), jnp.zeros(start.shape)), grid)  # type: ignore[arg-type]
    path = jnp.concatenate([start[None], path])
    rough = (error > tolerance * jnp.abs(path).max(0)).any()
    return _checked(path[::steps], rough, "`solve_ode` has not reached its tolerance. Give it more `steps`.")


def integrate(
    function: Callable[[Array], Values],
    lower: Numbers,
    upper: Numbers,
    *,
    nodes: int = 161,
    tolerance: float = 1e-6,
) -> Array:
    """The integral of `function(x)` from `lower` to `upper`, by the double exponential rule (Takahasi and Mori 1974).

    Args:
        function: It gets an x of the limits' shape, and may use parameters and return an array. It should be smooth
            between the limits, so split an integral at a kink.
        lower, upper: Numbers or arrays, which may be infinite or depend on parameters. Over an infinite range,
            scale x so that the function's bulk lies within a few units of the other limit, or of 0.
        nodes: How many times the function is evaluated.
        tolerance: On the estimated relative error. Beyond it a fit is not converged, and says to take more `nodes`.

    >>> round(float(ad.integrate(lambda x: jnp.exp(-x * x), -np.inf, np.inf)) ** 2, 8)
    3.14159265
    """
    lower, upper = jnp.broadcast_arrays(as_float(lower), as_float(upper))
    if not (isinstance(nodes, int) and nodes > 4):
        raise ModelError(f"`integrate` needs a count of at least 5 `nodes`, not {nodes!r}.")
    t, step = np.linspace(-_HALF_RANGE, _HALF_RANGE, nodes | 1, retstep=True)
    sign = jnp.where(lower > upper, -1.0, 1.0)
    lower, upper = jnp.where(sign < 0, upper, lower), jnp.where(sign < 0, lower, upper)
    open_below, open_above = jnp.isinf(lower), jnp.isinf(upper)
    a, b = jnp.where(open_below, 0.0, lower), jnp.where(open_above, 0.0, upper)

    def term(s: Any, speed: Any, gap: Any) -> Array:
        # Over an infinite range x grows more slowly than exp(s), so that the function seldom overflows.
        far, quick = jnp.exp(s / 2), speed / 2
        forms = (
            (jnp.sinh(s / 4), jnp.cosh(s / 4) * speed / 4),
            (b - far, far * quick),
            (a + far, far * quick),
            (jnp.where(s < 0, a + (b - a) * gap, b - (b - a) * gap), 2 * (b - a) * gap * (1 - gap) * speed),
        )
        x, weight = (
            jnp.where(open_below, jnp.where(open_above, both, below), jnp.where(open_above, above, neither))
            for both, below, above, neither in zip(*forms, strict=True)
        )
        # A node that rounds onto a limit, where the function may be infinite, has no weight worth counting.
        on_limit = (x <= lower) | (x >= upper)
        inside = jnp.where(open_below | open_above, a + b + open_above - 1.0 * open_below, (a + b) / 2)
        return jnp.where(on_limit, 0.0, weight) * as_float(function(jnp.where(on_limit, inside, x)))

    s = math.pi / 2 * np.sinh(t)
    terms = step * jax.vmap(term)(s, math.pi / 2 * np.cosh(t), 1 / (1 + np.exp(2 * np.abs(s))))
    total, size = terms.sum(0), jnp.abs(terms).sum(0)
    # The rule's digits double with its nodes, so half of them show about the root of its relative error.
    half = jnp.abs(2 * terms[::2].sum(0) - total)
    rough = (half > tolerance ** (2 / 3) * size) | (jnp.abs(terms[0]) + jnp.abs(terms[-1]) > tolerance * size)
    message = "`integrate` has not reached its tolerance. Give it more `nodes`, or narrower limits."
    return _checked(sign * total, rough.any(), message)


def _checked(result: Array, rough: Array, message: str) -> Array:
    """The result, with a doubt if it is `rough`. Inside a loop or outside a procedure it is NaN in that case."""
    active = run.current.get()
    if active is not None and active.scope == jax_internals.trace_scope():
        active.doubt(rough, message)
        return result
    return result + jnp.where(rough, jnp.nan, 0.0)
