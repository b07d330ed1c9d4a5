"""The uncertainty of random effects, and of reports that depend on them, without a dense covariance.

For a quantity with gradient J_u in the effects, the variance is J_u inv(G) J_u' given the parameters, plus
the delta method on its total derivative in them. Where the effects that it uses are all neighbours in G, the
first part needs only the selected inverse; any other quantity costs one solve.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.backend import Sensitivities
from admbpy.core.memo import Memo
from admbpy.core.parameters import Vector
from admbpy.core.verdict import Check, Finding
from admbpy.xla.compiled import compiled, compiled_for_few_calls
from admbpy.xla.laplace.colouring import colour_columns
from admbpy.xla.laplace.curvature import Inner, MarginalInputs
from admbpy.xla.laplace.marginal import Laplace
from admbpy.xla.laplace.structure import Structure
from admbpy.xla.outputs import in_batches
from admbpy.xla.patterns import Pattern

Array = jax.Array

_WIDEST_LOCAL = 32
"""A report that uses more effects than this has so many pairs of them that a solve is cheaper."""
_BATCH = 16
"""Solves made at once, which bounds the memory that they need."""
_ROUNDING, _UNDERFLOW = 1e-7, 1e-12
"""How far two ways to one Hessian product may differ: as shares of its terms, and of the diagonal entry."""

_plans: Memo["_Reports"] = Memo(32)


class _Reports(NamedTuple):
    """How to get each report's variance. The last four have one item for each pair of effects in a local report."""

    seeds: np.ndarray
    solved: np.ndarray
    report: np.ndarray
    colours: np.ndarray
    entry: np.ndarray
    weight: np.ndarray


class EffectUncertainty:
    """`objective` is the plain Laplace approximation, whatever integral a fit used: these are variances at the mode."""

    def __init__(
        self, objective: Laplace, inputs: MarginalInputs, patterns: tuple[Pattern, Pattern], reports: int
    ) -> None:
        """`patterns` are those of the Hessian and of the Jacobian of the `reports` reported elements."""
        self.objective, self.inputs = objective, inputs
        hessian, jacobian = patterns
        self._reports = _plans.get(
            (hessian.key, jacobian.key, len(inputs.integrated), reports),
            lambda: _plan_reports(objective.structure, jacobian.matrix, reports),
        )

    def prepare(self, x: np.ndarray, u: np.ndarray) -> None:
        _summarise.prepare(self.objective, self.inputs, x, u, self._reports.seeds, self._reports.solved)

    def sensitivities(self, x: np.ndarray, u: np.ndarray, random: Vector) -> Sensitivities:
        """As `Backend.sensitivities`. `random` names the effects in messages."""
        structure, reports = self.objective.structure, self._reports
        gradients, inverse, compressed, solved, entries, probe = _summarise(
            self.objective, self.inputs, x, u, reports.seeds, reports.solved
        )
        first, second = compressed[reports.colours, reports.report]
        products = reports.weight * first * second * inverse[reports.entry]
        variances = np.bincount(reports.report, products, gradients.shape[1] - len(u)).astype(float)
        variances[reports.solved] = solved
        spoiled = reports.solved[~np.isfinite(solved)]
        if len(spoiled):
            parts = [np.vecdot(*part) for part in self._solved(x, u, len(u) + spoiled)]
            variances[spoiled] = np.concatenate(parts)
        diagonal = inverse[structure.colouring.rows == structure.colouring.cols]
        findings = _check_pattern(random, self.inputs.integrated, structure, entries, probe)
        return Sensitivities(gradients.T, np.append(diagonal, np.maximum(variances, 0.0)), findings)

    def covariance(self, x: np.ndarray, u: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """As `Backend.conditional_covariance`."""
        gradients, solutions = (np.concatenate(part) for part in zip(*self._solved(x, u, rows), strict=True))
        return gradients @ solutions.T

    def _solved(
        self, x: np.ndarray, u: np.ndarray, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """J_u and inv(G) J_u' for these rows, a batch at a time."""
        for start in range(0, len(rows), _BATCH):
            some = rows[start : start + _BATCH]
            arguments = self.objective, self.inputs, x, u, np.append(some, np.full(_BATCH - len(some), -1))
            gradients, solutions = _solves(*arguments)
            if not np.isfinite(gradients).all():
                # In reverse mode one report that is not finite spoils the gradients of all the others.
                gradients, solutions = _forward_solves(*arguments)
            yield gradients[: len(some)], solutions[: len(some)]


def _plan_reports(structure: Structure, pattern: Any, count: int) -> _Reports:
    size, none = structure.plan.size, np.zeros(0, int)
    if pattern is None or not count:
        return _Reports(np.zeros((0, size)), np.arange(count), none, np.zeros((2, 0), int), none, none)
    pattern = pattern.tocsr().sorted_indices()
    widths = np.diff(pattern.indptr)
    pairs = [np.zeros((3, 0), int)]
    for width in np.unique(widths[(widths > 0) & (widths <= _WIDEST_LOCAL)]):
        chosen, (later, earlier) = np.flatnonzero(widths == width), np.tril_indices(width)
        starts = pattern.indptr[chosen, None]
        columns = (pattern.indices[starts + later].ravel(), pattern.indices[starts + earlier].ravel())
        pairs.append(np.array([np.repeat(chosen, len(later)), *columns]))
    report, row, col = np.concatenate(pairs, axis=1)
    keys = structure.colouring.rows.astype(np.int64) * size + structure.colouring.cols
    entry = np.minimum(np.searchsorted(keys, row * size + col), len(keys) - 1)
    local = widths <= _WIDEST_LOCAL
    local[report[keys[entry] != row * size + col]] = False
    keep = local[report]
    colours = colour_columns(pattern[np.flatnonzero(local)]) if keep.any() else np.full(size, -1)
    seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)
    row, col = row[keep], col[keep]
    return _Reports(
        seeds,
        np.flatnonzero(~local),
        report[keep],
        colours[[row, col]],
        entry[keep],
        np.where(row == col, 1, 2),
    )


def probe_vector(size: int, xp: Any = np) -> Any:
    """An irregular vector that NumPy and JAX compute alike."""
    return (xp.arange(size) ** 2 * 7919 % 1009) / 504.5 - 0.999


@compiled_for_few_calls
def _summarise(
    objective: Laplace, inputs: MarginalInputs, x: Array, u: Array, seeds: Array, solved: Array
) -> tuple[Array, ...]:
    inner, n, q = objective.inner(inputs), len(x), len(u)
    # One batch gives the cross derivatives, an independent product that checks the pattern and, if it can, G.
    colours = 0 if objective.structure.parts else len(inner.seeds)
    du = jnp.concatenate([inner.seeds[:colours], inner.masked(probe_vector(q, jnp))[None], jnp.zeros((n, q))])
    products = inner.joint.hessian_products(x, u, jnp.eye(len(du), n, -colours - 1), du)[1]
    if colours:
        entries = inner.entries(products[:colours])
    else:
        rest, shared, _ = inner.split(x)
        entries = rest.given(shared)(u)[2]
    factor = inner.factor(entries)
    tangents = -jax.vmap(lambda row: inner.solve(factor, row))(products[colours + 1 :])
    reports = inner.joint.report_tangents(
        x, u, jnp.eye(n + len(seeds), n), jnp.concatenate([tangents, seeds])
    )

    def variances(rows: Array) -> Array:
        gradients, solutions = _solve_rows(inner, x, u, factor, rows + q)
        return jnp.sum(gradients * solutions, axis=1)

    others = jnp.zeros(0)
    if len(solved):
        width = min(len(solved), _BATCH)
        batches = jnp.append(solved, jnp.zeros(-len(solved) % width, int)).reshape(-1, width)
        others = jax.lax.map(variances, batches).ravel()[: len(solved)]
    gradients = jnp.concatenate([tangents, reports[:n]], axis=1)
    return gradients, inner.selected_inverse(factor), reports[n:], others, entries, products[colours]


@compiled
def _solves(
    objective: Laplace, inputs: MarginalInputs, x: Array, u: Array, rows: Array
) -> tuple[Array, Array]:
    inner = objective.inner(inputs)
    return _solve_rows(inner, x, u, inner.factor(inner.given(x)(u)[2]), rows)


@compiled
def _forward_solves(
    objective: Laplace, inputs: MarginalInputs, x: Array, u: Array, rows: Array
) -> tuple[Array, Array]:
    """As `_solves`, by a forward pass for each random effect."""
    inner = objective.inner(inputs)
    factor = inner.factor(inner.given(x)(u)[2])

    def columns(du: Array) -> Array:
        tangents = inner.joint.report_tangents(x, u, jnp.zeros((len(du), len(x))), du)
        return jnp.where(rows >= 0, jnp.concatenate([du, tangents], axis=1)[:, rows], 0.0)

    gradients = in_batches(columns, len(u), _BATCH).T
    return gradients, jax.vmap(lambda row: inner.solve(factor, row))(gradients)


def _solve_rows(inner: Inner, x: Array, u: Array, factor: Any, rows: Array) -> tuple[Array, Array]:
    """J_u and inv(G) J_u' for rows that number the effects and then the reports. A negative row gives zeros."""
    gradients = jax.nn.one_hot(rows, len(u))
    count = jax.eval_shape(inner.joint.reports, x, u).size
    if count:
        gradients += inner.joint.report_pullbacks(x, u, jax.nn.one_hot(rows - len(u), count))[1]
    return gradients, jax.vmap(lambda row: inner.solve(factor, row))(gradients)


def unexplained(
    structure: Structure, integrated: np.ndarray, entries: np.ndarray, exact: np.ndarray
) -> np.ndarray:
    """The effects at which a Hessian's `exact` product with `probe_vector` is not what its `entries` give."""
    rows, cols, size = structure.colouring.rows, structure.colouring.cols, structure.plan.size
    probe = probe_vector(size) * integrated
    terms = np.append(entries * probe[cols], entries * probe[rows] * (rows != cols))
    places = np.append(rows, cols)
    rounding = _ROUNDING * np.bincount(places, np.abs(terms), size) + _UNDERFLOW * np.abs(
        entries[rows == cols]
    )
    return np.flatnonzero(integrated & ~(np.abs(np.bincount(places, terms, size) - exact) <= rounding))


def _check_pattern(
    random: Vector, integrated: np.ndarray, structure: Structure, entries: np.ndarray, exact: np.ndarray
) -> list[Finding]:
    wrong = unexplained(structure, integrated, entries, exact)
    if not len(wrong):
        return []
    message = (
        f"The sparse Hessian disagrees with an exact product at {random.names(wrong)}, so the "
        "Laplace approximation is wrong. Check any custom derivative rule in the model; otherwise report this."
    )
    return [Finding(Check.PATTERN, message)]
