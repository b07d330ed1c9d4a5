"""Which entries of a Hessian or Jacobian can be other than zero, read from the traced program.

Every array element that depends on the chosen input becomes a node of a graph (`graph`), by one rule for each
primitive (`rules`, `linear_algebra`, `interpreter`, `loops`). Only then are index sets formed, and only for
the operands of nonlinear operations that reach the output (`patterns`), so that a long sum costs nothing.
"""

from collections.abc import Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr
from scipy.sparse import csr_array

from admbpy.graph import equations
from admbpy.xla.laplace.sparsity import patterns
from admbpy.xla.laplace.sparsity.graph import Graph
from admbpy.xla.laplace.sparsity.interpreter import Interpreter, MutableArrayError
from admbpy.xla.laplace.sparsity.values import Value

__all__ = ["hessian_pattern", "hessian_patterns", "jacobian_pattern"]


def hessian_pattern(jaxpr: ClosedJaxpr, known: Sequence[np.ndarray | None], wrt: int) -> csr_array:
    """The entries of the Hessian of a scalar function, with respect to input `wrt`, that may be non-zero.

    `known[i]` is the value of input `i`, or None if the pattern must hold whatever its value. The result is
    boolean and symmetric, has sorted indices and always includes the diagonal.
    """
    graph, outputs = _trace(jaxpr, known, wrt, order=2)
    if outputs.size != 1:
        raise ValueError(f"A Hessian needs a function with one scalar output; this has {outputs.size}.")
    return patterns.hessian(graph, outputs)


def hessian_patterns(jaxpr: ClosedJaxpr, known: Sequence[np.ndarray | None], wrt: int) -> list[csr_array]:
    """As `hessian_pattern`, for each element of the outputs."""
    graph, outputs = _trace(jaxpr, known, wrt, order=2)
    return [patterns.hessian(graph, output) for output in outputs[:, None]]


def jacobian_pattern(jaxpr: ClosedJaxpr, known: Sequence[np.ndarray | None], wrt: int) -> csr_array:
    """As `hessian_pattern`, for the Jacobian: one row for each element of the outputs, in order."""
    return patterns.jacobian(*_trace(jaxpr, known, wrt, order=1))


def _trace(
    jaxpr: ClosedJaxpr, known: Sequence[np.ndarray | None], wrt: int, order: int
) -> tuple[Graph, np.ndarray]:
    program = equations.program(jaxpr)
    if len(known) != len(program.inputs):
        raise ValueError(f"The function has {len(program.inputs)} inputs, but `known` has {len(known)}.")
    inputs = [
        Value.unknown(variable.aval) if array is None else Value.of_array(variable.aval, array)
        for variable, array in zip(program.inputs, known, strict=True)
    ]
    aval = program.inputs[wrt].aval
    graph = Graph(aval.size)
    inputs[wrt] = Value.of_nodes(aval, graph.inputs.reshape(aval.shape))
    try:
        outputs = [value.nodes.ravel() for value in Interpreter(graph, order).run(jaxpr, inputs)]
    except MutableArrayError:
        everything = graph.curved(graph.merge(graph.inputs, (0,)))
        outputs = [np.repeat(everything, atom.aval.size) for atom in program.outputs]
    return graph, np.concatenate([graph.inputs[:0], *outputs])
