"""The epsilon method (Thorson & Kristensen 2016): a quantity's mean over the random effects, not its mode.

With `epsilon * quantity` added to the joint objective, the Laplace value's derivative at epsilon = 0 is that mean.
That needs the quantity's second derivatives on G's pattern, widened if need be. A quantity that links all the
effects would make it dense, so its mean is summed over G's columns in turn, which takes longer but no more memory.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.integration import Integration
from admbpy.xla import evaluation
from admbpy.xla.compiled import compiled
from admbpy.xla.laplace.curvature import MarginalInputs
from admbpy.xla.laplace.effects import probe_vector, unexplained
from admbpy.xla.laplace.integration import marginal_objective
from admbpy.xla.laplace.marginal import Laplace
from admbpy.xla.laplace.structure import LARGE, structure_of
from admbpy.xla.patterns import Sparsity
from admbpy.xla.program import Joint, Program

Array = jax.Array

_MOST_PAIRS = 100
"""For each random effect, the most entries that a quantity may add to G's pattern."""


def means(
    laplace: Laplace,
    inputs: MarginalInputs,
    sparsity: Sparsity,
    integration: Integration | None,
    x: np.ndarray,
    u: np.ndarray,
    rows: slice,
    tilt: np.ndarray | None,
) -> np.ndarray:
    """As `Backend.means`."""
    tilted, point = (
        _Tilted(laplace.program, rows, True),
        np.append(x, np.zeros(rows.stop - rows.start) if tilt is None else tilt),
    )
    widened = sparsity.of_program(tilted, len(point))
    if integration is not None or len(u) <= LARGE or _pairs(sparsity, rows, len(u)) <= _MOST_PAIRS * len(u):
        structure = structure_of(widened.hessian(), len(u))
    else:
        # The tilted objective is one term, so it cannot be coloured in parts.
        own = laplace.structure
        structure = replace(own, parts=(), tables=own.tables._replace(divided=None), key=f"{own.key} whole")
        alone = Laplace(_Tilted(laplace.program, rows, False), structure)
        mixture = np.append(x, probe_vector(len(point) - len(x)))
        entries, exact = _probed(alone, inputs._replace(tables=structure.tables), mixture, u)
        if len(unexplained(structure, inputs.integrated, entries, exact)):
            return _by_columns(_Rows(laplace, rows), inputs, x, u) if tilt is None else np.nan * tilt
    objective = marginal_objective(tilted, structure, integration)
    values, gradients, _ = evaluation.evaluate(
        objective, inputs._replace(tables=structure.tables), point[None], u, share=False
    )
    return np.where(np.isfinite(values), gradients[0, len(x) :], np.nan)


def _pairs(sparsity: Sparsity, rows: slice, effects: int) -> float:
    """A bound on the entries of these rows' second derivatives: the pairs of effects that each of them uses."""
    if rows.start < effects:
        return 0.0
    widths = np.diff(sparsity.reports().matrix.tocsr().indptr)[rows.start - effects : rows.stop - effects]
    return float(np.sum(widths.astype(float) ** 2))


def _chosen(joint: Joint, x: Array, u: Array, rows: slice) -> Array:
    """These rows of the random effects and then the reports. They lie wholly in one or the other."""
    if rows.start < len(u):
        return u[rows]
    return joint.some_reports(x, u, slice(rows.start - len(u), rows.stop - len(u)))


class _Tilted(Program):
    """Its parameters are the model's and then an epsilon for each row. It is the added term alone unless `whole`."""

    def __init__(self, program: Program, rows: slice, whole: bool) -> None:
        self.program, self.rows, self.whole = program, rows, whole
        self.key = f"{program.key} tilted {rows} {whole}"

    def bind(self, inputs: Any) -> Joint:
        return _TiltedJoint(self, self.program.bind(inputs))


class _TiltedJoint(Joint):
    def __init__(self, tilted: _Tilted, joint: Joint) -> None:
        self.tilted, self.joint = tilted, joint

    def value(self, x: Array, u: Array) -> Array:
        rows = self.tilted.rows
        own, epsilon = jnp.split(x, [len(x) - (rows.stop - rows.start)])
        tilt = jnp.sum(epsilon * _chosen(self.joint, own, u, rows))
        return self.joint.value(own, u) + tilt if self.tilted.whole else tilt


@compiled
def _probed(objective: Laplace, inputs: MarginalInputs, x: Array, u: Array) -> tuple[Array, Array]:
    """The Hessian in u as read on the structure's pattern, and its exact product with `probe_vector`."""
    inner = objective.inner(inputs)
    directions = jnp.concatenate([inner.seeds, inner.masked(probe_vector(len(u), jnp))[None]])
    products = inner.joint.inner(x)(u, directions)[2]
    return inner.entries(products[:-1]), products[-1]


class _Rows(NamedTuple):
    laplace: Laplace
    rows: slice

    @property
    def key(self) -> str:
        return f"{self.laplace.key} {self.rows}"


@compiled
def _by_columns(chosen: _Rows, inputs: MarginalInputs, x: Array, u: Array) -> Array:
    """The value at the mode, plus the slope towards the effects' mean, plus half the trace of inv(G) r''."""
    inner = chosen.laplace.inner(inputs)
    factor = inner.factor(inner.given(x)(u)[2])

    def slope(u: Array, direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda u: _chosen(inner.joint, x, u, chosen.rows), (u,), (direction,))

    def add(k: Array, total: Array) -> Array:
        # The columns of a root of inv(G).
        column = inner.masked(inner.plan.colour_noise(inner.tables.plan, factor, jax.nn.one_hot(k, len(u))))
        return total + jax.jvp(lambda u: slope(u, column)[1], (u,), (column,))[1] / 2

    weights = inner.selected_inverse(factor) * jnp.where(inner.on_diagonal, 0.5, 1.0)
    value, skew = slope(u, -inner.solve(factor, inner.gradient_with(x, u, weights)[1]))
    return jax.lax.fori_loop(0, len(u), add, value + skew)
