"""Why a traced model is faulty or not finite at a point, naming the term and the observation."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from admbpy.core.quantities import Quantity
from admbpy.core.user_lines import user_line
from admbpy.graph import jax_internals
from admbpy.graph.graph import Graph
from admbpy.model.tracing import ModelProgram


def has_bad_values(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f" and not np.isfinite(value).all()


def explain(
    program: ModelProgram,
    inputs: Mapping[str, np.ndarray],
    x: np.ndarray,
    u: np.ndarray,
    quantities: Mapping[str, Quantity],
    values: Mapping[str, np.ndarray],
    gaps: Sequence[Quantity],
) -> str | None:
    """`values` holds all data and parameters by name, and `gaps` the data that are not all finite."""
    arguments = [inputs[name] for name in program.arguments]
    if program.graph.has_indexing:
        found = jax_internals.first_index_out_of_range(program.graph, *arguments, x, u)
        if found:
            return _index_message(*found)

    details = program.graph.only(program.places.terms + program.places.supports)
    results = [np.asarray(result) for result in jax.jit(details)(*arguments, x, u)]
    terms, supports = results[: len(program.terms)], results[len(program.terms) :]
    for name, support in zip(program.observed, supports, strict=True):
        for position in np.flatnonzero(~support)[:1]:
            value = np.ravel(values[name])[position]
            rule = program.supports[name]
            # A distribution that restricts missing values, such as that of a composition, says so in its rule.
            restricted = "missing" in rule or "gaps" in rule
            advice = "" if np.isnan(value) or restricted else " Use NaN for a missing observation."
            return f"`{quantities[name].element(position)}` is {value:g}, but {rule}.{advice}"

    def place(number: int, position: int) -> str:
        kind, name = program.terms[number]
        quantity, shape = quantities.get(name.removesuffix(" prior")), terms[number].shape
        if kind in ("add_nll", "penalty") or quantity is None or quantity.shape[: len(shape)] != shape:
            quantity = Quantity(name, shape)
        element = Quantity(quantity.name, shape, labels=quantity.labels).element(position)
        return f"the term `{name}`" + (f", at `{element}`," if shape else "")

    for number, term in enumerate(terms):
        for position in np.flatnonzero(~np.isfinite(term))[:1]:
            causes = _gaps_reaching(program, number, gaps, values) or (
                "Look for a log, root or ratio of something that is not positive, or a standard deviation or "
                "probability out of range; try other starting values, bounds or `ad.posfun`."
            )
            return f"The objective is not finite: {place(number, position)} is {term.ravel()[position]}. {causes}"

    for number in range(len(terms)):
        slopes, gradient = _derivatives(program.graph.only([program.places.terms[number]]), arguments, x, u)
        for position in np.flatnonzero(~np.isfinite(slopes))[:1]:
            return (
                f"The gradient is not finite: {place(number, position)} has no finite derivative. Look for "
                "the square root, power or log of zero, and start away from it."
            )
        if not np.isfinite(gradient).all():
            return (
                f"The gradient of the term `{program.terms[number][1]}` is NaN, though its value is finite. A "
                "NaN or infinity in a branch that `jnp.where` discards still reaches the derivatives: make that "
                "branch's input safe first, as in `jnp.log(jnp.where(x > 0, x, 1.0))`."
            )
    return None


def _index_message(index: int, axis: int, length: int, callers: list[tuple[str, int]]) -> str:
    index = index - length if index < 0 else index  # JAX has already wrapped a negative index once.
    return (
        f"{user_line(callers)}Index {index} is out of range for axis {axis}, which has length {length}. "
        f"Python counts from 0 to {length - 1}, where ADMB and R count from 1."
    )


def _gaps_reaching(
    program: ModelProgram, number: int, gaps: Sequence[Quantity], values: Mapping[str, np.ndarray]
) -> str:
    graph = program.graph.only([program.places.terms[number]])
    sources = dict(zip(program.arguments, graph.inputs, strict=False))
    found = []
    for quantity in gaps:
        name = quantity.name
        if name not in program.observed and (
            name not in sources or graph.outputs[0] in graph.downstream([sources[name]])
        ):
            position = int(np.flatnonzero(~np.isfinite(values[name]))[0])
            found.append(f"`{quantity.element(position)}` is {values[name].ravel()[position]}")
    return (
        f"It uses data with gaps: {', '.join(found)}. Only `observe` leaves out missing values."
        if found
        else ""
    )


def _derivatives(graph: Graph, arguments: list[np.ndarray], x: np.ndarray, u: np.ndarray) -> tuple[Any, Any]:
    """Of one term: each element's slope along a direction, and the gradient of its sum."""

    def both(arguments: list[jax.Array], x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        def term(x: jax.Array, u: jax.Array) -> jax.Array:
            return jax.numpy.asarray(graph(*arguments, x, u)[0])

        slopes = jax.jvp(term, (x, u), (jax.numpy.ones_like(x), jax.numpy.ones_like(u)))[1]
        return slopes, jax.numpy.concatenate(jax.grad(lambda x, u: term(x, u).sum(), argnums=(0, 1))(x, u))

    return jax.tree.map(np.asarray, jax.jit(both)(arguments, x, u))
