"""New data from a model's own `observe` and `process` statements, each drawn after its parents."""

import zlib
from collections.abc import Mapping, Sequence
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
from admbpy.sweeps import batches
from admbpy.sweeps.dependence import Statement, ancestors, statements
from admbpy.sweeps.origin import Origin, Portable, ticked

Array = jax.Array
Redraw = bool | str | Sequence[str] | None

PARAMETRIC, RESIDUAL = "parametric", "residual"


class Drawn(NamedTuple):
    """Replicates along the first axis."""

    data: dict[str, np.ndarray]
    x: np.ndarray
    u: np.ndarray
    reports: np.ndarray
    """With x and u, the truth behind the data."""
    valid: np.ndarray
    """Whether every draw is a finite number."""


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
        self.anchored = tuple(name for name in methods if name in above[name])
        """Data that enter their own distribution, as in a closed-form q. Distributions see the originals."""
        self.groups = _in_order({name: found[name].parents - set(self.anchored) for name in drawn})
        data = origin.declared.data
        self.dtypes = {
            name: data[name].dtype if found[name].discrete else np.dtype(float) for name in methods
        }
        """Whole numbers that follow a continuous distribution must not be rounded."""
        self.key = repr((origin.program.key, sorted(self.methods.items()), self.groups))
        self.numbers = sum(data[name].size for name in methods) + sum(q.size for q in origin.quantities)

    @cached_property
    def shared(self) -> dict[str, Any]:
        origin = self.origin
        return {
            "inputs": origin.stage.inputs,
            "data": {name: origin.declared.data[name] for name in self.methods},
            "point": (origin.x, origin.u),
            "movable": (origin.free, origin.integrated),
        }

    def prepare(self) -> None:
        _draw.prepare(
            self,
            (self.shared, np.array(0)),
            np.zeros((1, 2), np.uint32),
            batches.capacity(self.numbers, None),
        )

    def draw(
        self, seed: int, streams: np.ndarray, devices: batches.Devices, at: Origin | None = None
    ) -> Drawn:
        """A replicate for each row of `streams`: its number, and 0 or its number in a nested bootstrap.

        `at` has other values and data for the same program.
        """
        shared = self.shared
        if at is not None:
            data = {name: at.declared.data[name] for name in self.methods}
            shared = {**shared, "inputs": at.stage.inputs, "data": data, "point": (at.x, at.u)}
        size = batches.capacity(self.numbers, devices)
        return Drawn(*_draw(self, (shared, np.array(seed)), streams.astype(np.uint32), size, devices))

    def draw_at(self, seed: int, streams: np.ndarray, x: np.ndarray, u: np.ndarray) -> tuple[Any, np.ndarray]:
        """Data, and whether they are valid, with each stream drawn at its own row of `x` and `u`."""
        size = batches.capacity(self.numbers, None)
        return _draw_at(self, (self.shared, np.array(seed)), (x, u, streams), size, None)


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
        if (block.sum_to_zero or block.groups is not None) and not statements(origin)[name].independent:
            raise ModelError(
                f"`{name}` is both correlated and constrained, so it cannot be redrawn. Hold it."
            )
    return tuple(name for name in given if name in names)


def _check_held(name: str, statement: Statement, held: np.ndarray) -> None:
    if held.all():
        raise ModelError(f"`{name}` is fixed in this fit, so it cannot be redrawn.")
    if not statement.independent and (held[1:] if statement.keeps_first else held).any():
        raise ModelError(
            f"Some elements of `{name}` are fixed, and its {statement.family} cannot draw the rest given "
            "those. Pass `redraw=False`, or for a fixed first state write `ad.Markov(None, step)`."
        )


def _in_order(parents: Mapping[str, frozenset[str]]) -> tuple[_Group, ...]:
    above, groups = ancestors(parents), []
    while above:
        ready = [name for name in above if all(name in above[other] for other in above[name] & above.keys())]
        groups.append(_Group(tuple(ready), any(name in above[name] for name in ready)))
        above = {name: others for name, others in above.items() if name not in ready}
    return tuple(groups)


@batches.batched
def _draw(sampler: Sampler, arguments: Any, stream: Array) -> tuple[Any, ...]:
    shared, seed = arguments
    program, problem = sampler.origin.program, sampler.origin.problem

    def laws_at(point: Sequence[Array], inputs: Mapping[str, Array]) -> dict[str, Distribution]:
        return program.run(point[0], point[1], inputs).distributions

    key = jax.random.fold_in(
        jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), stream[0]), stream[1]
    )
    fitted = laws_at(shared["point"], shared["inputs"]) if RESIDUAL in sampler.methods.values() else {}

    def own_key(name: str) -> Array:
        # By name, so that the choice for one data set does not change the draws of another.
        return jax.random.fold_in(key, np.uint32(zlib.crc32(name.encode())))

    def draw_processes(
        names: Sequence[str], laws: Mapping[str, Distribution], point: Any
    ) -> tuple[Array, ...]:
        result = []
        for vector, values, movable in zip(
            (problem.parameters, problem.random), point, shared["movable"], strict=True
        ):
            for name in names:
                if name in vector.blocks:
                    new = laws[name].redraw(own_key(name), vector.unpack(values)[name])
                    values = _placed(vector, name, new, values, movable)
            result.append(values)
        return tuple(result)

    point, inputs, data, valid = tuple(shared["point"]), dict(shared["inputs"]), {}, jnp.array(True)
    for names, circular in sampler.groups:
        laws = laws_at(point, inputs)
        if circular:
            most = sum(q.size for q in sampler.origin.quantities if q.name in names)
            point = _settled(
                lambda p, names=names: draw_processes(names, laws_at(p, inputs), p),
                point,
                most,
            )
        else:
            point = draw_processes(names, laws, point)
        for name in [name for name in names if name in sampler.methods]:
            old = shared["data"][name].astype(float)
            if sampler.methods[name] == RESIDUAL:
                new = laws[name].from_residual(_resampled(own_key(name), fitted[name].residual(old)))
            else:
                new = laws[name].redraw(own_key(name), old)
            valid &= jnp.all(jnp.isfinite(new) | jnp.isnan(old))
            new = jnp.where(jnp.isnan(old), jnp.nan, new)
            data[name] = (
                new if sampler.dtypes[name].kind == "f" else jnp.round(new).astype(sampler.dtypes[name])
            )
            if name in inputs and name not in sampler.anchored:
                inputs[name] = data[name]
    valid &= jnp.isfinite(point[0]).all() & jnp.isfinite(point[1]).all()
    return data, *point, program.bind(inputs).reports(*point), valid


@batches.batched
def _draw_at(sampler: Sampler, arguments: Any, row: Any) -> tuple[Any, Any]:
    (shared, seed), (x, u, stream) = arguments, row
    drawn = Drawn(*_draw.function(sampler, ({**shared, "point": (x, u)}, seed), stream))
    return drawn.data, drawn.valid


def _placed(vector: Vector, name: str, new: Array, values: Array, movable: Array) -> Array:
    block, span = vector.blocks[name], vector.spans[name]
    if block.sum_to_zero:
        new = new - new.mean(axis=-1, keepdims=True)
    free = new.ravel() if len(block.leaders) == new.size else new.ravel()[block.leaders]
    return jnp.concatenate(
        [values[: span.start], jnp.where(movable[span], free, values[span]), values[span.stop :]]
    )


def _settled(redraw: Any, point: tuple[Array, ...], most: int) -> tuple[Array, ...]:
    """Processes whose distributions use their own values, such as a random walk written out in full.

    With the same random numbers, each pass fixes at least one more element. NaN if they never settle.
    """

    def again(state: Any) -> Any:
        count, old, _ = state
        new = redraw(old)
        same = [jnp.array_equal(a, b, equal_nan=True) for a, b in zip(new, old, strict=True)]
        return count + 1, new, same[0] & same[1]

    start = (jnp.zeros((), int), point, jnp.array(False))
    _, point, settled = jax.lax.while_loop(lambda state: (state[0] <= most) & ~state[2], again, start)
    return tuple(jnp.where(settled, values, jnp.nan) for values in point)


def _resampled(key: Array, residuals: Array) -> Array:
    """Drawn with replacement from those that are not missing."""
    flat = residuals.ravel()
    missing = jnp.isnan(flat)
    pool = flat[jnp.argsort(missing, stable=True)]
    chosen = jax.random.uniform(key, residuals.shape, float) * jnp.sum(~missing)
    return pool[chosen.astype(int)]
