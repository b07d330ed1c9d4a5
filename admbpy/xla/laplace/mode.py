"""The mode of the random effects: a damped Newton iteration with one copy of the model's Hessian in its loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from admbpy.core import inner_search
from admbpy.xla.laplace.curvature import Inner

Array = jax.Array

RUNNING, FOUND, FAILED = range(3)


class Mode(NamedTuple):
    u: Array
    value: Array
    gradient: Array
    factor: Any
    """Of G at `u`, undamped, once the mode is found."""
    decrement: Array
    direction: Array
    length: Array
    damping: Array
    fallback: Array
    """The damping to take up if G without any is not positive definite."""
    steps: Array
    close_rejections: Array
    saddles: Array
    status: Array


def find_mode(inner: Inner, x: Any, u: Array, factor: Any = None) -> Mode:
    """From the guess `u`. With the `factor` of a nearby G, or `inner.no_factor()`, most steps need no new one."""
    at, reuse = inner.given(x), factor is not None

    def step(old: Mode) -> Mode:
        trial = old.u + old.length * old.direction
        if reuse:
            usable = jnp.isfinite(old.factor.logdet) & ((old.length == 1) | (old.steps == 0))
            solve = partial(inner.solve, old.factor)
            trial = _approach(partial(at, curvature=False), solve, trial, old.value, usable)
        value, gradient, entries = at(trial)
        # Levenberg's damping, in proportion to the diagonal so that it is free of units.
        ridge = old.damping * jnp.where(entries == 0, 1.0, jnp.abs(entries))
        factor = inner.factor(jnp.where(inner.on_diagonal, entries + ridge, entries))
        direction = -inner.solve(factor, gradient)
        decrement = -jnp.sum(gradient * direction)

        finite = jnp.isfinite(value) & jnp.isfinite(jnp.sum(gradient))
        enough = (
            value
            <= old.value
            - inner_search.SUFFICIENT_DECREASE * old.length * old.decrement
            + 1e-12 * jnp.abs(old.value)
        )
        accept = finite & (enough | (old.length == 0) | (old.decrement <= inner_search.NEAR))
        definite = jnp.isfinite(factor.logdet) & jnp.isfinite(decrement)
        slow = (decrement >= old.decrement / 4) & (old.decrement > 0)
        stuck = slow & (old.length == 1) & (decrement <= inner_search.NEAR)
        level = accept & definite & ((decrement <= inner_search.TOLERANCE) | stuck)
        close_rejections = old.close_rejections + (
            slow & ~accept & (old.decrement <= inner_search.CLOSE) & (old.damping == 0)
        )

        # Level only under damping is a saddle, as at a symmetric start: try to roll off it.
        saddle = level & (old.damping > 0) & (old.length == 0)
        escape = 0.1 * inner.masked(jnp.cos(jnp.arange(len(u)) ** 2.0)) * (1 + jnp.abs(trial))
        eased = jnp.where((old.damping > inner_search.SLIGHT_DAMPING) & ~level, old.damping / 4, 0.0)
        raised = jnp.where(old.damping > 0, 8 * old.damping, old.fallback)
        damping = jnp.where(accept, jnp.where(definite, eased, raised), old.damping)
        # Far out in heavy tails G is only just indefinite, and a fixed damping would make every step tiny.
        worked = accept & definite & (old.damping > 0)
        fallback = jnp.where(
            worked,
            jnp.clip(old.damping / 4, inner_search.LEAST_DAMPING, inner_search.FIRST_DAMPING),
            old.fallback,
        )
        length = jnp.where(accept, jnp.where(definite, 1.0, 0.0), old.length * jnp.where(finite, 0.4, 0.1))

        hopeless = (
            (~finite & (old.length == 0))
            | (damping > inner_search.MOST_DAMPING)
            | (~accept & (length < 1e-30))
        )
        exhausted = (
            (old.steps >= inner_search.MOST_STEPS)
            | (close_rejections > inner_search.MOST_CLOSE_REJECTIONS)
            | (old.saddles > inner_search.MOST_SADDLES)
        )
        status = jnp.where(
            level & (old.damping == 0), FOUND, jnp.where(hopeless | exhausted, FAILED, RUNNING)
        )
        direction = jnp.where(saddle, escape, jnp.where(definite, direction, 0.0))
        new = (trial, value, gradient, jnp.where(definite & ~saddle, decrement, 0.0), direction)
        kept = (old.u, old.value, old.gradient, old.decrement, old.direction)
        trial, value, gradient, decrement, direction = jax.tree.map(partial(jnp.where, accept), new, kept)
        counts = old.steps + 1, close_rejections, old.saddles + saddle, status
        return Mode(trial, value, gradient, factor, decrement, direction, length, damping, fallback, *counts)

    zeros, zero, none = jnp.zeros_like(u), jnp.zeros(()), jnp.zeros((), int)
    factor = factor if reuse else inner.no_factor()
    first = Mode(
        u,
        zero + jnp.inf,
        zeros,
        factor,
        zero,
        zeros,
        zero,
        zero,
        zero + inner_search.FIRST_DAMPING,
        none,
        none,
        none,
        none,
    )
    return jax.lax.while_loop(lambda mode: mode.status == RUNNING, step, first)


class _Approach(NamedTuple):
    u: Array
    value: Array
    gradient: Array
    newton: Array
    """The old factor's inv(G) g."""
    move: Array
    steps: Array
    going: Array


def _approach(
    slope: Callable[[Array], Any], solve: Callable[[Array], Array], u: Array, ceiling: Array, usable: Array
) -> Array:
    """A point no higher than `u`, by steps that cost only a gradient and a solve with an old factor.

    Their lengths are Barzilai and Borwein's (1988). They end at the first that does not go downhill.
    """

    def step(old: _Approach) -> _Approach:
        trial = old.u + old.move
        value, gradient, _ = slope(trial)
        newton = solve(gradient)
        change = gradient - old.gradient
        length = jnp.sum(old.move * change) / jnp.sum((newton - old.newton) * change)
        length = jnp.where(old.steps > 0, length, 1.0)
        lower = (value <= old.value + 1e-10 * jnp.abs(old.value)) & jnp.isfinite(value) & (length > 0)
        decrement = length * jnp.sum(gradient * newton)
        arrived = (decrement <= inner_search.FINE) | (
            (decrement <= inner_search.TOLERANCE) & (decrement > jnp.sum(old.gradient * old.newton) / 2)
        )
        going = lower & ~arrived & (old.steps < inner_search.MOST_CHEAP_STEPS)
        return _Approach(
            jnp.where(lower, trial, old.u), value, gradient, newton, -length * newton, old.steps + 1, going
        )

    zeros = jnp.zeros_like(u)
    first = _Approach(u, ceiling, zeros, zeros, zeros, jnp.zeros((), int), usable)
    return jax.lax.while_loop(lambda state: state.going, step, first).u
