"""The compiled loop that moves one chain, in warm-up and afterwards.

Every random number follows from the chain's key and the number of the step, and a call begins by evaluating
its own start. So the draws do not depend on how a run is cut into calls.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from admbpy.inference.mcmc.target import Density, Frame, Metric, Target
from admbpy.xla.compiled import compiled

Array = jax.Array

STATISTICS = (
    "log_density",
    "acceptance",
    "step_size",
    "depth",
    "evaluations",
    "divergent",
    "undefined",
    "energy",
)
"""Over the steps that lead to a draw, acceptance is a mean, depth a maximum and the counts are sums."""

UNEVALUATED = -1e300
"""The log density of a start, until a step of length zero replaces it by a real one."""


class Kernel:
    def __init__(self, target: Target, method: str, max_depth: int, width: int) -> None:
        self.target, self.method, self.max_depth = target, method, max_depth
        self.capacity = int(np.clip(2**17 // width, 4, 512))
        """The most draws that one call makes, given that each holds about `width` numbers."""
        self.key = f"{target.key} {method} {max_depth} {self.capacity}"


class Leg(NamedTuple):
    """What one call is to do."""

    first: Any
    """The number of its first draw, counted from the start of warm-up."""
    count: Any
    thin: Any
    acceptance: Any
    """The rate that the step size is tuned to, or 0 to leave the step size alone."""


class Rows(NamedTuple):
    z: Any
    x: Any
    u: Any
    statistics: Any


def fresh_tuning(step_size: float) -> np.ndarray:
    """The state of dual averaging (Hoffman and Gelman 2014), in the order of BlackJAX's record."""
    return np.array([np.log(step_size), np.log(step_size), 1.0, 0.0, np.log(step_size)])


def tuned_step(tuning: np.ndarray) -> float:
    return float(np.exp(tuning[1]))


@compiled
def advance(
    kernel: Kernel, inputs: Any, frame: Frame, metric: Metric, key: Array, z: Array, tuning: Array, leg: Leg
) -> tuple[Rows, Array]:
    """`leg.count` draws in the leading rows, and the new tuning. With a count of 0, row 0 is the start."""
    from blackjax.optimizers import dual_averaging

    density = Density(kernel.target, inputs, frame, metric)
    move = (
        _nuts(density, kernel.max_depth, leg.acceptance) if kernel.method == "nuts" else _metropolis(density)
    )
    update = dual_averaging.dual_averaging()[1]
    key = jax.random.wrap_key_data(key, impl="threefry2x32")

    def draw(row: Array, carry: Any) -> Any:
        state, tuning, rows = carry
        # Row -1 evaluates the start, which spares the program a second copy of the model.
        real, draw_key = row >= 0, jax.random.fold_in(key, (leg.first + row).astype(jnp.uint32))
        tune = real & (leg.acceptance > 0)

        def step(number: Array, carry: Any) -> Any:
            state, tuning, old = carry
            size = jnp.where(real, jnp.exp(jnp.where(tune, tuning[0], tuning[1])), 0.0)
            state, (rate, depth, *counts, energy) = move(jax.random.fold_in(draw_key, number), state, size)
            tuning = lax.cond(
                tune, lambda: jnp.stack(update(tuple(tuning), leg.acceptance - rate)), lambda: tuning
            )
            sums = [total + count for total, count in zip(old[4:7], counts, strict=True)]
            return (
                state,
                tuning,
                (state[1], old[1] + rate / leg.thin, size, jnp.maximum(old[3], depth), *sums, energy),
            )

        zeros = (jnp.zeros(()),) * len(STATISTICS)
        state, tuning, statistics = lax.fori_loop(
            0, jnp.where(real, leg.thin, 1), step, (state, tuning, zeros)
        )
        new = Rows(state[0], *density.place(state[0]), jnp.stack(statistics))
        place = jnp.maximum(row, 0)
        return (
            state,
            tuning,
            jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, place, 0), rows, new),
        )

    rows = Rows(*(jnp.zeros((kernel.capacity, len(each))) for each in (z, frame.x, frame.u, STATISTICS)))
    state = (z, jnp.full((), UNEVALUATED, float), jnp.zeros_like(z))
    _, tuning, rows = lax.fori_loop(-1, leg.count, draw, (state, tuning, rows))
    return rows, tuning


Move = Callable[[Array, Any, Array], tuple[Any, tuple[Any, ...]]]
"""(key, (z, log density, gradient), step size) -> the next state, and the statistics of the step."""


def _metropolis(density: Density) -> Move:
    def move(key: Array, state: Any, size: Array) -> tuple[Any, tuple[Any, ...]]:
        z, value, unused = state
        uniform = jax.random.uniform(key, (len(z) + 1,), minval=2.0**-53)
        trial = z + size * np.sqrt(2) * lax.erf_inv(2 * uniform[1:] - 1)
        there = density.value(trial)
        rate = jnp.where(jnp.isnan(there), 0.0, jnp.exp(jnp.minimum(there - value, 0.0)))
        accept = uniform[0] < rate
        value = jnp.where(accept, there, value)
        return (jnp.where(accept, trial, z), value, unused), (rate, 0, 1, 0, jnp.isnan(there), -value)

    return move


def _nuts(density: Density, max_depth: int, wanted: Array) -> Move:
    from blackjax.mcmc import hmc, metrics, nuts

    @jax.custom_vjp
    def log_density(z: Array) -> Array:
        return density.value(z)

    log_density.defvjp(density.value_and_gradient, lambda gradient, weight: (weight * gradient,))
    transition = nuts.build_kernel()

    def move(key: Array, state: Any, size: Array) -> tuple[Any, tuple[Any, ...]]:
        def turning(left: Array, right: Array, total: Array, *_: Any, **__: Any) -> Array:
            # A step of length zero would never turn, and one evaluation is all that it is for.
            span = total - (left + right) / 2
            return (jnp.sum(left * span) <= 0) | (jnp.sum(right * span) <= 0) | (size == 0)

        identity = metrics.Metric(
            lambda key, z: jax.random.normal(key, z.shape),
            lambda momentum, position=None: jnp.sum(momentum**2) / 2,
            turning,
            lambda position, element, **_: element,
        )
        new, info = transition(key, hmc.HMCState(*state), log_density, size, identity, max_depth)
        # BlackJAX calls every trajectory that ends at zero density divergent. At a bound nothing is wrong.
        ends = jnp.stack(
            [info.trajectory_leftmost_state.logdensity, info.trajectory_rightmost_state.logdensity]
        )
        divergent, undefined = info.is_divergent & jnp.isfinite(ends).all(), jnp.isnan(ends).any()
        counts = (info.num_trajectory_expansions, info.num_integration_steps, divergent, undefined)
        # Shorter steps do not avoid an edge, so tuning overlooks the step that met one, unless it came first.
        steps, rate = info.num_integration_steps, info.acceptance_rate
        before = jnp.where(steps > 1, rate * steps / jnp.maximum(steps - 1, 1), 0.8 * wanted)
        rate = jnp.where(jnp.isfinite(ends).all(), rate, before)
        return tuple(new), (rate, *counts, info.energy)

    return move
