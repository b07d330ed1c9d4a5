"""Whether data that enter their own distribution do so by a lag, so that they can be simulated step by step."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.graph.interpreter import interpret
from admbpy.sweeps.origin import Origin

_BATCH = 32


def is_sequential(origin: Origin, names: Sequence[str]) -> bool:
    """Whether the elements of these data and processes have an order in which each depends only on earlier ones.

    Each element is changed in turn, to see whose density moves. That finds lags written in any way, and tells
    them from a closed-form q, through which an observation's distribution depends on the observation itself.
    """
    program, problem, inputs = origin.program, origin.declared, origin.stage.inputs
    named = {**origin.named(), **problem.data}
    vectors = problem.parameters, problem.random
    free = {name: len(block.leaders) for vector in vectors for name, block in vector.blocks.items()}
    if not all(name in inputs or free.get(name) == np.size(named[name]) for name in names):
        return False  # NumPy has read the data, or the process is constrained.
    original = [np.asarray(named[name], float) for name in names]
    flat, ends = np.concatenate([each.ravel() for each in original]), np.cumsum([a.size for a in original])

    def densities(values: jax.Array, point: Any, inputs: Any, original: Any) -> jax.Array:
        point, inputs = list(point), dict(inputs)
        for name, part, old in zip(names, jnp.split(values, ends[:-1]), original, strict=True):
            if name in inputs:
                inputs[name] = part.reshape(old.shape).astype(inputs[name].dtype)
            for i, vector in enumerate(vectors):
                if name in vector.blocks:
                    point[i] = point[i].at[vector.spans[name]].set(part)
        distributions = program.run(point[0], point[1], inputs).distributions
        terms = [distributions[name].log_density(old) for name, old in zip(names, original, strict=True)]
        return jnp.concatenate(
            [
                jnp.repeat(term.ravel(), old.size // term.size)
                for term, old in zip(terms, original, strict=True)
            ]
        )

    causes, effects = [], []
    for start in range(0, len(flat), _BATCH):
        chosen = np.minimum(np.arange(start, start + _BATCH), len(flat) - 1)
        # One change may leave the model undefined, or not cross a threshold, so there are two.
        changes = np.concatenate([2 * np.abs(flat[chosen]) + 1, flat[chosen] / 2, flat[:1]])
        changed, values = np.concatenate([chosen, chosen, [0]]), np.tile(flat, (len(changes), 1))
        values[np.arange(len(changes)), changed] = changes
        found = interpret(
            jax.vmap(densities, (0, None, None, None)),
            *(values, (origin.x, origin.u), inputs, original),
            key=("lags", program.key, tuple(names)),
        )
        trial, moved = np.nonzero((found != found[-1]) & np.isfinite(found) & np.isfinite(found[-1]))
        if (changed[trial] == moved).any():
            return False
        causes.append(changed[trial])
        effects.append(moved)
    return _has_no_cycle(np.concatenate(causes), np.concatenate(effects), len(flat))


def _has_no_cycle(causes: np.ndarray, effects: np.ndarray, size: int) -> bool:
    from scipy import sparse

    graph = sparse.csr_array((np.ones(len(causes), bool), (causes, effects)), (size, size))
    return bool(sparse.csgraph.connected_components(graph, connection="strong")[0] == size)
