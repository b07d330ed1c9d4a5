"""New data from a model's own `observe` and `process` statements, each drawn after its parents."""

import functools
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import ModelError
from admbpy.core.parameters import Vector
from admbpy.model.bound import bound_of
from admbpy.model.declarations import RandomEffect
from admbpy.model.distributions import Distribution
from admbpy.sweeps.dependence import Statement, ancestors, statements
from admbpy.sweeps.engines import Route, route_for
from admbpy.sweeps.lags import is_sequential
from admbpy.sweeps.origin import Origin, Portable, ticked

Array = jax.Array
Redraw = bool | str | Sequence[str] | None
_State = tuple[Array, Array, dict[str, Array]]
"""x, u and the data drawn so far."""

PARAMETRIC, RESIDUAL = "parametric", "residual"


class Drawn(NamedTuple):
    """Replicates along the first axis."""

    data: dict[str, np.ndarray]
    x: np.ndarray
    u: np.ndarray
    reports: np.ndarray
    """With x and u, the truth behind the data."""
    invalid: dict[int, str]
    """For each row whose data could not be made, why not."""


class _Group(NamedTuple):
    """Names that are drawn from one pass through the procedure."""

    names: tuple[str, ...]
    circular: bool


class Sampler(Portable):
    """`methods` says how each data set is drawn; `processes` are redrawn too."""

    def __init__(self, origin: Origin, methods: Mapping[str, str], processes: Sequence[str]) -> None:
        self.origin, self.methods, self.processes = origin, dict(methods), tuple(processes)
        self.statements = found = statements(origin)
        for name, method in methods.items():
            if method == RESIDUAL and found[name].discrete:
                raise ModelError(
                    f"`{name}` follows a {found[name].family}, so its resampled residuals would not be "
                    f'counts. Choose for each data set, as in `resample={{"{name}": "parametric", ...}}`.'
                )
        drawn = [name for name in found if name in methods or name in processes]
        above = ancestors({name: found[name].parents for name in drawn})
        cycles = {name: tuple(n for n in drawn if n in above[name] and name in above[n]) for name in methods}
        sequential = {cycle: is_sequential(origin, cycle) for cycle in set(cycles.values()) if cycle}
        self.anchored = tuple(name for name, cycle in cycles.items() if cycle and not sequential[cycle])
        """Data that enter their own distribution other than by a lag, as in a closed-form q. Distributions see
        the originals."""
        self.groups = _in_order({name: found[name].parents - set(self.anchored) for name in drawn})
        data = origin.declared.data
        self.dtypes = {
            name: data[name].dtype if found[name].discrete else np.dtype(float) for name in methods
        }
        """Whole numbers that follow a continuous distribution must not be rounded."""
        self.key = repr((origin.program.key, list(self.methods.items()), self.groups, self.anchored))
        self.numbers = sum(data[name].size for name in methods) + origin.quantities.size

    @cached_property
    def shared(self) -> dict[str, Any]:
        origin = self.origin
        return {
            "inputs": origin.stage.inputs,
            "data": {name: origin.declared.data[name] for name in self.methods},
            "point": (origin.x, origin.u),
            "movable": (origin.free, origin.integrated),
        }

    def prepare(self, route: Route) -> None:
        route.prepare_map(_draw, self, (self.shared, np.array(0)), np.zeros((1, 2), np.uint32), self.numbers)

    def draw(self, seed: int, streams: np.ndarray, route: Route, at: Origin | None = None) -> Drawn:
        """A replicate for each row of `streams`: its number, and 0 or its number in a nested bootstrap.

        `at` has other values and data for the same program.
        """
        shared = self.shared
        if at is not None:
            data = {name: at.declared.data[name] for name in self.methods}
            shared = {**shared, "inputs": at.stage.inputs, "data": data, "point": (at.x, at.u)}
        arguments = shared, np.array(seed)
        data, x, u, reports, valid = route.map(
            _draw, self, arguments, streams.astype(np.uint32), self.numbers
        )
        invalid = {}
        for row in np.flatnonzero(~valid.all(axis=1)).tolist():
            # Data are drawn after the processes, and are spoiled by theirs.
            names = [name for name, good in zip(self.methods, valid[row, 1:], strict=True) if not good]
            invalid[row] = f"A draw of {ticked(names if valid[row, 0] else self.processes)} was not finite."
        return Drawn(data, x, u, reports, invalid)

    def draw_at(self, seed: int, streams: np.ndarray, x: np.ndarray, u: np.ndarray) -> tuple[Any, np.ndarray]:
        """Data, and whether they are valid, with each stream drawn at its own row of `x` and `u`."""
        arguments = self.shared, np.array(seed)
        return route_for("xla").map(_draw_at, self, arguments, (x, u, streams), self.numbers)


def processes_to_redraw(origin: Origin, redraw: Redraw) -> tuple[str, ...]:
    """None means the random effects; True adds deviations that are estimated as parameters."""
    if redraw is False:
        return ()
    problem, given = origin.declared, origin.program.processes
    movable = {
        name: mask[vector.spans[name]]
        for vector, mask in ((problem.parameters, origin.free), (problem.random, origin.integrated))
        for name in vector.blocks
    }
    if redraw is None or redraw is True:
        names = [*bound_of(problem.model).declared(RandomEffect), *(given if redraw else ())]
        names = [name for name in dict.fromkeys(names) if movable[name].any()]
    else:
        names = [redraw] if isinstance(redraw, str) else list(redraw)
    for name in names:
        if name not in given:
            others = f", or list those to redraw from {ticked(given)}" if given else ""
            raise ModelError(
                f"`{name}` has no `self.process` statement, so it cannot be redrawn. Give it one, or pass "
                f"`redraw=False` to hold it at its estimate{others}."
            )
        block = {**problem.parameters.blocks, **problem.random.blocks}[name]
        _check_held(
            name,
            statements(origin)[name],
            block.expand(movable[name] * 1.0).reshape(block.quantity.shape) == 0,
        )
        if (block.sum_to_zero or block.groups is not None) and statements(origin)[name].event_ndim:
            raise ModelError(
                f"`{name}` is both correlated and constrained, so it cannot be redrawn. Hold it."
            )
    return tuple(name for name in given if name in names)


def _check_held(name: str, statement: Statement, held: np.ndarray) -> None:
    if held.all():
        raise ModelError(f"`{name}` is fixed in this fit, so it cannot be redrawn.")
    if statement.event_ndim and (held[1:] if statement.keeps_first else held).any():
        raise ModelError(
            f"Some elements of `{name}` are fixed, and its {statement.family} cannot draw the rest given "
            "those. Pass `redraw=False`, or for a fixed first state write `ad.Markov(None, step)`."
        )


def _in_order(parents: Mapping[str, frozenset[str]]) -> tuple[_Group, ...]:
    above, groups = ancestors(parents), []
    while above:
        ready = [name for name in above if all(name in above[other] for other in above[name] & above.keys())]
        for circular in (True, False):
            if names := tuple(name for name in ready if (name in above[name]) == circular):
                groups.append(_Group(names, circular))
        above = {name: others for name, others in above.items() if name not in ready}
    return tuple(groups)


def _draw(sampler: Sampler, arguments: Any, stream: Array) -> tuple[Any, ...]:
    """One replicate's data, x, u and reports, and whether its processes and each of its data are finite."""
    (shared, seed), program, problem = arguments, sampler.origin.program, sampler.origin.problem
    key = jax.random.fold_in(
        jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), stream[0]), stream[1]
    )
    old = {name: values.astype(float) for name, values in shared["data"].items()}
    fitted: dict[str, Distribution] = {}
    if RESIDUAL in sampler.methods.values():
        fitted = program.run(shared["point"][0], shared["point"][1], shared["inputs"]).distributions

    def typed(name: str, values: Array) -> Array:
        return values if sampler.dtypes[name].kind == "f" else jnp.round(values).astype(sampler.dtypes[name])

    def inputs_with(data: Mapping[str, Array]) -> dict[str, Array]:
        seen = {
            name: typed(name, jnp.where(jnp.isfinite(new), new, old[name]))
            for name, new in data.items()
            if name in shared["inputs"] and name not in sampler.anchored
        }
        return {**shared["inputs"], **seen}

    def redrawn(names: Sequence[str], state: _State) -> _State:
        *point, data = state
        distributions, data = program.run(point[0], point[1], inputs_with(data)).distributions, dict(data)
        for name in names:
            # By name, so that the choice for one data set does not change the draws of another.
            own, distribution = (
                jax.random.fold_in(key, np.uint32(zlib.crc32(name.encode()))),
                distributions[name],
            )
            if name in sampler.methods:
                if sampler.methods[name] == RESIDUAL:
                    new = distribution.from_residual(_resampled(own, fitted[name].residual(old[name])))
                else:
                    new = distribution.redraw(own, old[name])
                data[name] = jnp.where(jnp.isnan(old[name]), jnp.nan, new)
            for i, vector in enumerate((problem.parameters, problem.random)):
                if name in vector.blocks:
                    new = distribution.redraw(own, vector.unpack(point[i])[name])
                    point[i] = _placed(vector, name, new, point[i], shared["movable"][i])
        return point[0], point[1], data

    x, u = shared["point"]
    data: dict[str, Array] = {}
    for names, circular in sampler.groups:
        if circular:
            data |= {name: old[name] for name in names if name in old}
            most = sum((old[name] if name in old else sampler.origin.quantities[name]).size for name in names)
            x, u, data = _settled(functools.partial(redrawn, names), (x, u, data), most)
        else:
            x, u, data = redrawn(names, (x, u, data))
    valid = [jnp.isfinite(x).all() & jnp.isfinite(u).all()]
    valid += [jnp.all(jnp.isfinite(data[name]) | jnp.isnan(old[name])) for name in sampler.methods]
    graph, inputs = program.graph.only([program.places.reports]), inputs_with(data)
    (reports,) = graph(*(inputs[name] for name in program.arguments), x, u)
    return (
        {name: typed(name, new) for name, new in data.items()},
        x,
        u,
        jnp.asarray(reports),
        jnp.stack(valid),
    )


def _draw_at(sampler: Sampler, arguments: Any, row: Any) -> tuple[Any, Any]:
    (shared, seed), (x, u, stream) = arguments, row
    data, *_, valid = _draw(sampler, ({**shared, "point": (x, u)}, seed), stream)
    return data, valid.all()


def _placed(vector: Vector, name: str, new: Array, values: Array, movable: Array) -> Array:
    block, span = vector.blocks[name], vector.spans[name]
    if block.sum_to_zero:
        new = new - new.mean(axis=-1, keepdims=True)
    free = new.ravel() if len(block.leaders) == new.size else new.ravel()[block.leaders]
    return jnp.concatenate(
        [values[: span.start], jnp.where(movable[span], free, values[span]), values[span.stop :]]
    )


def _settled(redraw: Callable[[_State], _State], state: _State, most: int) -> _State:
    """For distributions that use their own values, such as lagged data or a random walk written out in full.

    With the same random numbers, each pass fixes at least one more element. NaN if they never settle.
    """

    def again(loop: tuple[Array, _State, Array]) -> tuple[Array, _State, Array]:
        count, old, _ = loop
        new = redraw(old)
        same = jax.tree.map(functools.partial(jnp.array_equal, equal_nan=True), new, old)
        return count + 1, new, jnp.stack(jax.tree.leaves(same)).all()

    start = (jnp.zeros((), int), state, jnp.array(False))
    _, state, settled = jax.lax.while_loop(lambda loop: (loop[0] <= most) & ~loop[2], again, start)
    return jax.tree.map(lambda values: jnp.where(settled, values, jnp.nan), state)


def _resampled(key: Array, residuals: Array) -> Array:
    """Drawn with replacement from those that are not missing."""
    flat = residuals.ravel()
    missing = jnp.isnan(flat)
    pool = flat[jnp.argsort(missing, stable=True)]
    chosen = jax.random.uniform(key, residuals.shape, float) * jnp.sum(~missing)
    return pool[chosen.astype(int)]
