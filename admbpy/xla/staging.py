"""A function arranged for XLA's CPU compiler, with our own small products and logarithms.

Arrays that several later steps read are stored, as the compiler would compute them again for each.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from admbpy.graph import jax_internals
from admbpy.graph.graph import Graph, variables
from admbpy.xla import logarithms
from admbpy.xla.primitives import materialised
from admbpy.xla.products import is_small_product, small_product

# What XLA repeats, with the cost of each element. Anything else is free, or is stored anyway.
_COSTS = dict.fromkeys(["add", "add_any", "sub", "mul", "neg", "select_n", "max", "min", "integer_pow"], 1)
_COSTS |= dict.fromkeys(["div", "pad", "concatenate"], 3)
_STORED = {"reduce_sum", "dot_general", "scan", "while"}
_WORTH_STORING = 4
_SIZES = range(32, 20_000)
"""Smaller arrays are not worth a loop, and larger ones do not stay in the processor's cache."""
_LOGARITHMS = {"log": logarithms.log, "log1p": logarithms.log1p}
_MANY_LOGARITHMS = 128


def staged(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays."""

    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), _run(Graph.of(closed), jax.tree.leaves(arguments))
        )

    return call


def _run(graph: Graph, values: Sequence[Any]) -> list[Any]:
    readers = Counter(
        variable for equation in graph.equations for variable in set(variables(equation.invars))
    )
    owed: Counter[Any] = Counter()

    def step(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if is_small_product(equation):
            return [small_product(equation, operands)]
        name = equation.primitive.name
        if name in _LOGARITHMS and jnp.size(operands[0]) >= _MANY_LOGARITHMS and operands[0].dtype == float:
            # XLA vectorises it only in a flat loop of its own.
            flat = _LOGARITHMS[name](materialised(operands[0]).ravel())
            return [materialised(flat).reshape(operands[0].shape)]
        results = jax_internals.apply(equation, operands)
        if len(results) != 1 or name in _STORED:
            return results
        (result,), (variable,) = results, equation.outvars
        cost = _COSTS.get(name, 0) + sum(owed[each] for each in set(variables(equation.invars)))
        if (
            cost >= _WORTH_STORING
            and readers[variable] > 1
            and result.size in _SIZES
            and result.dtype == float
        ):
            return [materialised(result)]
        owed[variable] = cost
        return results

    return graph.run(values, step)
