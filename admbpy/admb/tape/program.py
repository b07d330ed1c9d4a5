"""Tapes as a Program for the engine: one compiled program serves every template of the same sizes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from admbpy.admb.tape import sweeps
from admbpy.admb.tape.packed import Tape
from admbpy.admb.tape.sweeps import times
from admbpy.xla.program import Joint, JointOutputs, Program

Array = jax.Array


class Tapes(NamedTuple):
    objective: Tape
    """Its results are the objective and then its components."""
    reports: Tape | None


class TapeProgram(Program):
    key = "tape"

    def bind(self, inputs: Tapes) -> Joint:
        return _TapeJoint(jax.tree.map(jnp.asarray, inputs))


def _run(tape: Tape, point: Array) -> Array:
    return sweeps.evaluate(tape, sweeps.blank(tape, point), len(point) + 1, tape.end)


def _results(tape: Tape, state: Array) -> Array:
    return state[tape.outputs, 0] * tape.weights


def _objective(tape: Tape, state: Array) -> Array:
    return lax.dynamic_index_in_dim(state, tape.outputs[0], keepdims=False)[0] * tape.weights[0]


def _seed(tape: Tape) -> Array:
    return lax.dynamic_update_index_in_dim(
        jnp.zeros((len(tape.links), 1)), tape.weights[:1], tape.outputs[0], 0
    )


def _tangents(tape: Tape, state: Array, directions: Array, first: int, start: Any) -> Array:
    """Of every slot, along rows of `directions`, whose columns belong to the slots from `first` on."""
    seeds = lax.dynamic_update_slice(jnp.zeros((len(tape.links), len(directions))), directions.T, (first, 0))
    return sweeps.push(tape, state, seeds, start)


def _bends(curvature: sweeps.NodeCurvature, adjoints: Array) -> Array:
    return times(jnp.stack(curvature[:3], axis=1), adjoints)


def _products(tape: Tape, state: Array, adjoints: Array, directions: Array, first: int, start: Any) -> Array:
    """The Hessian in the slots from `first` on, times each direction."""
    if not directions.size:
        return directions
    bends = _bends(sweeps.curvature(tape, state), adjoints)

    def some(rows: Array) -> Array:
        tangents = _tangents(tape, state, rows, first, start)
        return sweeps.pull_tangents(tape, state, bends, tangents, start)[first : first + rows.shape[1]].T

    return sweeps.in_groups(some, directions, len(tape.links))


def _value_and_gradient(tape: Tape, point: Array) -> tuple[Array, Array]:
    state = _run(tape, point)
    return _objective(tape, state), sweeps.pull(tape, state, _seed(tape), len(point) + 1)[
        1 : len(point) + 1, 0
    ]


def _pullbacks(tape: Tape, state: Array, weights: Array, size: int) -> Array:
    def some(rows: Array) -> Array:
        seeds = (
            jnp.zeros((len(tape.links), len(rows)))
            .at[tape.outputs[:-1]]
            .add(times(tape.weights[:-1], rows).T)
        )
        return sweeps.pull(tape, state, seeds, size + 1)[1 : size + 1].T

    return sweeps.in_groups(some, weights, len(tape.links))


# These two rules let JAX take first derivatives of `value` and `reports` without entering the loops.
@jax.custom_jvp
def _value(tape: Tape, point: Array) -> Array:
    return _objective(tape, _run(tape, point))


@_value.defjvp
def _value_jvp(primals: tuple[Tape, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(*primals)
    return value, gradient @ tangents[1]


@jax.custom_vjp
def _reports(tape: Tape, point: Array) -> Array:
    return _results(tape, _run(tape, point))[:-1]


def _reports_forward(tape: Tape, point: Array) -> tuple[Array, tuple[Tape, Array, Array]]:
    state = _run(tape, point)
    return _results(tape, state)[:-1], (tape, state, point)


def _reports_backward(saved: tuple[Tape, Array, Array], weights: Array) -> tuple[None, Array]:
    tape, state, point = saved
    return None, _pullbacks(tape, state, weights[None], len(point))[0]


_reports.defvjp(_reports_forward, _reports_backward)


class _TapeJoint(Joint):
    def __init__(self, tapes: Tapes) -> None:
        self.tape, self.report_tape = tapes

    def value(self, x: Array, u: Array) -> Array:
        return _value(self.tape, jnp.append(x, u))

    def reports(self, x: Array, u: Array) -> Array:
        return _reports(self.report_tape, jnp.append(x, u)) if self.report_tape else jnp.zeros(0)

    def outputs(self, x: Array, u: Array) -> JointOutputs:
        point = lax.stop_gradient(jnp.append(x, u))
        own = _results(self.tape, _run(self.tape, point))
        reports = (
            _results(self.report_tape, _run(self.report_tape, point)) if self.report_tape else jnp.zeros(1)
        )
        return JointOutputs(own[1:-1], reports[:-1], jnp.zeros(0, bool), (own[-1] != 0) | (reports[-1] != 0))

    def value_and_gradient(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        value, gradient = _value_and_gradient(self.tape, jnp.append(x, u))
        return value, gradient[: len(x)], gradient[len(x) :]

    def hessian_products(self, x: Array, u: Array, dx: Array, du: Array) -> tuple[Array, Array]:
        tape, first = self.tape, len(x) + len(u) + 1
        state = _run(tape, jnp.append(x, u))
        adjoints = sweeps.pull(tape, state, _seed(tape), first)
        products = _products(tape, state, adjoints, jnp.concatenate([dx, du], axis=1), 1, first)
        return products[:, : len(x)], products[:, len(x) :]

    def inner(self, x: Array) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
        tape, first = self.tape, len(x) + 1
        # What does not depend on u is evaluated once, and no derivative in u passes through it.
        given = sweeps.evaluate(tape, sweeps.blank(tape, x), tape.first, tape.split)

        def evaluate(u: Array, du: Array) -> tuple[Array, Array, Array]:
            state = sweeps.evaluate(tape, sweeps.with_inputs(given, first, u), tape.split, tape.end)
            adjoints = sweeps.pull(tape, state, _seed(tape), tape.split)
            products = _products(tape, state, adjoints, du, first, tape.split)
            return _objective(tape, state), adjoints[first : first + len(u), 0], products

        return evaluate

    def laplace_gradient(self, x: Array, u: Array, du: Array, weights: Array) -> tuple[Array, Array]:
        """The sum of w' H v is the objective's second-order Taylor term, so this reverses a Taylor sweep."""
        tape, first = self.tape, len(x) + len(u) + 1
        state = _run(tape, jnp.append(x, u))
        adjoints = sweeps.pull(tape, state, _seed(tape), first)
        c = sweeps.curvature(tape, state)
        bends, a, b = _bends(c, adjoints), tape.links[:, 1], tape.links[:, 2]

        def contract(rows: Array) -> Array:
            """Each row is a pair (v, w)."""
            count = len(rows)
            tangents = _tangents(
                tape, state, jnp.concatenate(jnp.split(rows, 2, axis=1)), len(x) + 1, tape.split
            )
            pulled = sweeps.pull_tangents(tape, state, bends, tangents, tape.split)
            return sweeps.contractions(tape, tangents, pulled, count)

        aa, ab, bb, with_a, with_b = sweeps.summed_in_groups(
            contract, jnp.concatenate([du, weights], axis=1), len(a)
        ).T
        second = times(c.aa, aa) + times(c.ab, ab) + times(c.bb, bb)
        taylor = sweeps.push(tape, state, second[:, None], tape.split)[:, 0]
        own, taylor_a, taylor_b = adjoints[:, 0], taylor[a], taylor[b]
        to_a = times(c.aa, taylor_a) + times(c.ab, taylor_b) + times(c.aaa, aa) + times(c.abb, bb)
        to_b = times(c.ab, taylor_a) + times(c.bb, taylor_b) + times(c.abb, ab) + times(c.bbb, bb)
        to_a = times(to_a, own) + times(c.aa, with_a) + times(c.ab, with_b)
        to_b = times(to_b, own) + times(c.ab, with_a) + times(c.bb, with_b)
        gradient = sweeps.pull(
            tape, state, _seed(tape), first, sweeps.from_rows(jnp.stack([to_a, to_b], axis=1))
        )
        return gradient[1 : len(x) + 1, 0], gradient[len(x) + 1 : first, 0]

    def report_tangents(self, x: Array, u: Array, dx: Array, du: Array) -> Array:
        tape = self.report_tape
        if tape is None or not len(dx):
            return jnp.zeros((len(dx), len(tape.outputs) - 1 if tape else 0))
        state = _run(tape, jnp.append(x, u))

        def some(rows: Array) -> Array:
            tangents = _tangents(tape, state, rows, 1, rows.shape[1] + 1)
            return times(tape.weights[:-1], tangents[tape.outputs[:-1]].T)

        return sweeps.in_groups(some, jnp.concatenate([dx, du], axis=1), len(tape.links))

    def report_pullbacks(self, x: Array, u: Array, weights: Array) -> tuple[Array, Array]:
        tape, size = self.report_tape, len(x) + len(u)
        rows = (
            _pullbacks(tape, _run(tape, jnp.append(x, u)), weights, size)
            if tape
            else jnp.zeros((len(weights), size))
        )
        return rows[:, : len(x)], rows[:, len(x) :]
