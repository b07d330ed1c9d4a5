"""A sequence of states, each drawn given the one before."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.graph import jax_internals
from admbpy.model.array_types import Numbers
from admbpy.model.distributions.base import Distribution, Shape, Values, as_array, as_float, with_axes


class Markov(Distribution):
    """States along axis 0: `x[0]` follows `first`, and `x[t + 1]` follows `step(x[t], *inputs[t])`.

    Each input has one entry for each step, one fewer than there are states. A state may be an array,
    with a scalar or a multivariate step. With `first=None` the first state has no density, and
    simulation keeps its current value. Observed states may be missing only at the end of the series.

    Args:
        first: The distribution of the first state, or None.
        step: A function from a state, and that step's inputs, to the distribution of the next state.
        inputs: Arrays with a row for each step, such as catches.

    >>> walk = ad.Markov(None, lambda x, catch: ad.Normal(x - catch, 1.0), np.array([2.0]))
    >>> round(float(walk.log_density(np.array([10.0, 8])).sum()), 4)
    -0.9189
    """

    event_ndim = 1
    support = (
        "each state of a Markov series must be possible under its distribution, and only the last ones "
        "may be missing (for gaps, make the states a RandomEffect)"
    )

    def __init__(
        self, first: Distribution | None, step: Callable[..., Distribution], *inputs: Values
    ) -> None:
        if not (first is None or isinstance(first, Distribution)) or not callable(step):
            raise ModelError(
                "Markov takes the distribution of the first state (or None), then a function that gives "
                "the distribution of the next state from the previous one, then that function's inputs."
            )
        self.first, self.step = first, step
        self.inputs = tuple(as_array(value) for value in inputs)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.first is not None and self.first.discrete

    def log_density(self, x: Numbers) -> Array:
        """One term for each state, or for each of its elements where the steps are scalar."""
        x = self._states(x)
        rest = self._along(lambda given, state: given.log_density(state), x)
        return _join_terms(None if self.first is None else self.first.log_density(x[0]), rest)

    def observed_log_density(self, x: Numbers) -> Array:
        x = self._states(x)
        if len(x) == 1:
            previous, inputs = x[:-1], self.inputs
        else:
            # `step` closes over parameters, so it must not see the NaN of an unobserved step. It is
            # shown the first step's arguments there instead.
            used = ~jnp.isnan(x[1:]).reshape(len(x) - 1, -1).all(1)
            previous, *others = (
                jnp.where(with_axes(used, value.ndim - 1), value, value[0])
                for value in (x[:-1], *self.inputs)
            )
            previous, inputs = jnp.where(used.any(), previous, 1.0), tuple(others)

        def term(before: Array, state: Array, *now: Array) -> Array:
            return self._next(before, now).observed_log_density(state)

        rest = jax.vmap(term)(previous, x[1:], *inputs)
        return _join_terms(None if self.first is None else self.first.observed_log_density(x[0]), rest)

    def in_support(self, x: Numbers) -> Array:
        x = self._states(x)
        head = ~jnp.isinf(x[0]) if self.first is None else self.first.in_support(x[0])
        possible = _join(head, self._along(lambda given, state: given.in_support(state), x))
        missing = jnp.isnan(x)
        time = with_axes(np.arange(len(x)), x.ndim - 1)
        last_seen = jnp.max(jnp.where(missing, -1, time))
        return possible & ~(missing & (time < last_seen))

    def check_shape(self, name: str, shape: Shape) -> None:
        shape = tuple(shape)
        self._check_lengths(f"`{name}`", shape)
        if self.first is not None:
            self.first.check_shape(f"{name}[0]", shape[1:])
        one_step = [jax.ShapeDtypeStruct(value.shape[1:], value.dtype) for value in self.inputs]
        state = jax.ShapeDtypeStruct(shape[1:], jnp.float64)
        jax.eval_shape(lambda before, *now: self._next(before, now, name) and None, state, *one_step)

    def series_axes(self) -> tuple[int, ...]:
        return (0,)

    def sample(self, key: Array, shape: Shape) -> Array:
        if self.first is None:
            raise ModelError("A Markov series with `first=None` has no first state to draw. Use `redraw`.")
        return self.redraw(key, jnp.zeros(shape))

    def redraw(self, key: Array, current: Array) -> Array:
        current = self._states(current)
        keys = jax.random.split(key, len(current))
        head = current[0] if self.first is None else self.first.redraw(keys[0], current[0])
        return self._forward(lambda given, item: given.redraw(*item), head, (keys[1:], current[1:]))

    def expected(self) -> Array:
        raise ModelError("The fitted values of a Markov series depend on its states. Use `predicted(x)`.")

    def predicted(self, x: Numbers) -> Array:
        """The fitted value of each state given the one before it; `x[0]` itself if `first` is None."""
        x = self._states(x)

        def fitted(given: Distribution, state: Array) -> Array:
            return given.predicted(state)

        head = x[0] if self.first is None else fitted(self.first, x[0])
        return _join(head, self._along(fitted, x))

    def residual(self, x: Numbers) -> Array:
        """One-step residuals; NaN for a first state that has no density."""
        x = self._states(x)
        head = jnp.full(x.shape[1:], jnp.nan) if self.first is None else self.first.residual(x[0])
        return _join(head, self._along(lambda given, state: given.residual(state), x))

    def from_residual(self, r: Numbers) -> Array:
        if self.first is None:
            raise ModelError(
                "A Markov series with `first=None` cannot be rebuilt from residuals. Give its first state "
                "a distribution, or use the parametric bootstrap."
            )
        r = self._states(r)
        return self._forward(
            lambda given, item: given.from_residual(item), self.first.from_residual(r[0]), r[1:]
        )

    def _states(self, x: Values) -> Array:
        x = as_float(x)
        self._check_lengths("The series", x.shape)
        return x

    def _check_lengths(self, subject: str, shape: Shape) -> None:
        if not shape or shape[0] == 0:
            raise ModelError(f"{subject} has shape {shape}, but Markov needs states along a first axis.")
        for position, value in enumerate(self.inputs, 1):
            if value.shape[:1] != (shape[0] - 1,):
                raise ModelError(
                    f"{subject} has {shape[0]} states, so each input of its Markov needs {shape[0] - 1} "
                    f"entries, one for each step, but input {position} has shape {value.shape}. Use "
                    "`values[:-1]` for the year that a step leaves or `values[1:]` for the year it reaches; "
                    "a constant can be used directly inside the step."
                )

    def _next(self, previous: Array, inputs: tuple[Array, ...], name: str = "state") -> Distribution:
        with jax_internals.tracing_afresh():  # Residuals call the step after the procedure has ended.
            given = self.step(previous, *inputs)
        if not isinstance(given, Distribution):
            raise ModelError(
                "The step of a Markov must return the distribution of the next state, such as "
                f"`Normal(previous, sd)`, but it returned {type(given).__name__}."
            )
        given.check_shape(f"{name}[t]", previous.shape)
        return given

    def _along(self, use: Callable[[Distribution, Array], Array], x: Array) -> Array:
        """All steps at once, which keeps the Hessian banded and the program free of loops."""
        return jax.vmap(lambda before, state, *now: use(self._next(before, now), state))(
            x[:-1], x[1:], *self.inputs
        )

    def _forward(self, make: Callable[[Distribution, Any], Array], head: Array, items: Any) -> Array:
        def advance(previous: Array, now: tuple[Any, tuple[Array, ...]]) -> tuple[Array, Array]:
            state = as_float(make(self._next(previous, now[1]), now[0]))
            return state, state

        head = as_float(head)
        return _join(head, lax.scan(advance, head, (items, self.inputs))[1])


def _join(head: Array, rest: Array) -> Array:
    return jnp.concatenate([jnp.expand_dims(head, 0), rest])


def _join_terms(head: Array | None, rest: Array) -> Array:
    if head is None:
        head = jnp.zeros(rest.shape[1:])
    elif jnp.shape(head) != rest.shape[1:]:  # One is multivariate and the other is not.
        head, rest = jnp.sum(head), rest.sum(tuple(range(1, rest.ndim)))
    return _join(head, rest)
