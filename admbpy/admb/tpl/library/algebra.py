"""Matrices: shapes, factorisations and splines, written out as operations on numbers."""

import operator
from typing import Any

import numpy as np

from admbpy.admb.tpl.arrays import Array, allocate, to_real
from admbpy.admb.tpl.faults import MAX_ELEMENTS, Fault, warn_here
from admbpy.admb.tpl.library.registry import EACH, array, broadcast, function, ranked, store
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.taped import Var, dot, here, total
from admbpy.admb.tpl.taped import scalars as s
from admbpy.admb.tpl.types import DOUBLE, INT, VARIABLE, Type

Rows = list[list[Any]]
_OF_MATRIX = ranked(0, of=(2,))
_LARGEST_ORDER = 400
# A diagonal pivot is kept unless another is this many times larger, so that one tape holds over a wide
# region.
_PIVOT_RATIO = 1e3


@function("trans", ranked(2, INT, (2,)))
def _trans(a: Any) -> Array:
    return array(a, 2).transposed()


@function("column extract_column", lambda types: ranked(1, INT, (2,))(types[:1]))
def _column(a: Any, j: Any) -> Array:
    return Array(array(a, 2).lo, [row.data[row.position(j)] for row in a.items()], 1, a.kind)


@function("row extract_row", lambda types: ranked(1, INT, (2,))(types[:1]))
def _row(a: Any, i: Any) -> Array:
    return array(a, 2).data[a.position(i)].converted(a.kind)


@function("diagonal extract_diagonal", ranked(1, of=(2,)))
def _diagonal(a: Any) -> Array:
    return Array(a.lo, [row[i] for i, row in enumerate(_square(a))], 1, a.kind)


@function("symmetrize", ranked(2, of=(2,)))
def _symmetrize(a: Any) -> Array:
    return (a + a.transposed()) * 0.5


def _eigen(a: Any) -> tuple[Any, Any]:
    rows = _factorable(_symmetrize(a))
    if any(isinstance(item, Var) for row in rows for item in row):
        raise Fault(
            "admbpy has eigenvalues and eigenvectors only of a matrix that does not depend on parameters."
        )
    if not np.isfinite(rows).all():
        raise Fault("this matrix has a value that is not finite.")
    warn_here(
        "the eigenvalues here are in rising order. ADMB's have no set order, and its vectors may differ in sign."
    )
    return np.linalg.eigh(np.array(rows).reshape(len(rows), len(rows)))


function("eigenvalues", ranked(1, of=(2,)))(lambda a: Array(a.lo, _eigen(a)[0].tolist(), 1, DOUBLE))
function("eigenvectors", ranked(2, of=(2,)))(lambda a: _matrix(a, _eigen(a)[1].tolist()))


@function("trace", _OF_MATRIX)
def _trace(a: Any) -> Any:
    return total(_diagonal(a).data)


@function("outer_prod", ranked(2, of=(1,)))
def _outer_prod(a: Any, b: Any) -> Array:
    if len(a) * len(array(b, 1)) > MAX_ELEMENTS:
        raise Fault(f"this matrix would have over {MAX_ELEMENTS:,} elements.")
    return Array(a.lo, [b * to_real(item) for item in a.items()], 2, max(a.kind, b.kind, DOUBLE))


@function("identity_matrix", Type(DOUBLE, 2))
def _identity(lo: Any, hi: Any) -> Array:
    result = allocate([lo, hi, lo, hi], DOUBLE)
    for i, row in enumerate(result.data):
        row.data[i] = 1.0
    return result


def _square(a: Any) -> Rows:
    rows = array(a, 2).converted(DOUBLE).data
    if any(len(row) != len(rows) for row in rows):
        raise Fault("a square matrix is needed here.")
    return [row.data for row in rows]


def _factorable(a: Any) -> Rows:
    if len(array(a, 2)) > _LARGEST_ORDER:
        raise Fault(f"admbpy factorises matrices of at most {_LARGEST_ORDER} rows.")
    return _square(a)


def _matrix(like: Array, rows: Rows) -> Array:
    kind = max(like.kind, DOUBLE)
    return Array(like.lo, [Array(like.lo, row, 1, kind) for row in rows], 2, kind)


def _dot(a: list[Any], b: list[Any]) -> Any:
    size = min(len(a), len(b))
    return dot(a[:size], b[:size])


def _pivot_row(column: list[Any]) -> int:
    traced = next((item for item in column if isinstance(item, Var)), None)
    sizes = [abs(here(item)) for item in column]
    best = sizes.index(max(sizes)) if len(column) > 1 else 0
    if traced is None or len(column) == 1:
        return best
    best = 0 if sizes[0] * _PIVOT_RATIO >= sizes[best] else best
    # A guard: the order of rows is fixed on the tape, and holds only while this pivot is not negligible.
    bool(_dot(column, column) * 1e-20 > column[best] * column[best])
    return best


def _eliminate(a: Any, right: Rows) -> tuple[Rows, Any, Any]:
    """Gaussian elimination: the solution of `a x = right`, log |det a|, and the determinant's sign."""
    rows = [row + extra for row, extra in zip(_factorable(a), right, strict=True)]
    n = len(rows)
    log_size: Any = 0.0
    sign: Any = 1.0
    for k in range(n):
        best = k + _pivot_row([row[k] for row in rows[k:]])
        rows[k], rows[best] = rows[best], rows[k]
        pivot = rows[k][k]
        log_size = log_size + s.log(s.absolute(pivot))
        sign = sign * s.sign(pivot) * (1 if best == k else -1)
        if not isinstance(pivot, Var) and pivot == 0 and not right[0]:
            break
        inverse = s.divide(1.0, pivot)
        lead = rows[k][k + 1 :] = [item * inverse for item in rows[k][k + 1 :]]
        for row in rows[k + 1 :]:
            row[k + 1 :] = [item - row[k] * above for item, above in zip(row[k + 1 :], lead, strict=True)]
    for k in reversed(range(n)):
        for row in rows[:k]:
            row[n:] = [item - row[k] * below for item, below in zip(row[n:], rows[k][n:], strict=True)]
    return [row[n:] for row in rows], log_size, sign


@function(
    "solve", lambda types: ranked(types[1].rank, of=(2,))(types[:2]), references=(2, 3), needs="machine"
)
def _solve(machine: Machine, a: Any, b: Any, log_size: Any = None, sign: Any = None) -> Array:
    if len(array(b)) != len(array(a, 2)):
        raise Fault(f"`solve` has a matrix of {len(a)} rows, but a right side of {len(b)}.")
    items = b.converted(DOUBLE).data
    rows, *determinant = _eliminate(a, [[item] if b.rank == 1 else item.data for item in items])
    store(machine, log_size, determinant[0])
    store(machine, sign, determinant[1])
    kind = max(a.kind, b.kind, DOUBLE)
    return Array(
        b.lo, [row[0] if b.rank == 1 else Array(items[0].lo, row, 1, kind) for row in rows], b.rank, kind
    )


@function("inv", lambda types: ranked(2, of=(2,))(types[:1]), references=(1, 2), needs="machine")
def _inv(machine: Machine, a: Any, log_size: Any = None, sign: Any = None) -> Array:
    return _solve(machine, a, _identity(array(a, 2).lo, a.hi), log_size, sign)


@function("ln_det", _OF_MATRIX, references=(1,), needs="machine")
def _ln_det(machine: Machine, a: Any, sign: Any = None) -> Any:
    _, log_size, found = _eliminate(a, [[] for _ in array(a, 2).items()])
    store(machine, sign, found)
    return log_size


@function("det", _OF_MATRIX)
def _det(a: Any) -> Any:
    _, log_size, sign = _eliminate(a, [[] for _ in array(a, 2).items()])
    return sign * s.exp(log_size)


def _cholesky(a: Any) -> Rows:
    factor: Rows = []
    for row in _factorable(a):
        new: list[Any] = []
        for j, above in enumerate(factor):
            new.append(s.divide(row[j] - _dot(new, above), above[j]))
        factor.append([*new, s.sqrt(row[len(new)] - _dot(new, new))])
    return factor


@function("choleski_decomp", ranked(2, of=(2,)))
def _choleski_decomp(a: Any) -> Array:
    return _matrix(a, [row + [0.0] * (len(a) - len(row)) for row in _cholesky(a)])


@function("ln_det_choleski", _OF_MATRIX)
def _ln_det_choleski(a: Any) -> Any:
    return 2 * total(s.log(row[-1]) for row in _cholesky(a))


@function(["a normal prior"])
def _add_normal_prior(machine: Machine, name: str, covariance: Any) -> None:
    """Assigning a covariance to a `normal_prior` adds its density, less constants, to the objective."""
    assert machine.objective is not None
    effects = machine.priors[name]
    array(covariance, 2).match(Array(effects.lo, effects.items(), 2, VARIABLE), 2)
    white: list[Any] = []
    term = machine.objective.box[0]
    for row, effect in zip(_cholesky(covariance), effects.items(), strict=True):
        white.append(s.divide(effect - _dot(row, white), row[-1]))
        term = term + s.log(row[-1]) + 0.5 * white[-1] * white[-1]
    store(machine, machine.objective.storage, term)


class Spline:
    """A cubic spline through (x, y).

    As in ADMB, its slope at each end is 0 unless given; over 1e30 means natural.
    """

    def __init__(self, x: Any, y: Any, first_slope: Any = 0.0, last_slope: Any = 0.0) -> None:
        array(x, 1).match(y, 1)
        self.x, self.y = knots, heights = x.converted(DOUBLE).data, y.converted(DOUBLE).data
        gaps = list(map(operator.sub, knots[1:], knots))
        if not gaps or any(isinstance(gap, Var) or gap <= 0 for gap in gaps):
            raise Fault("a spline needs two or more increasing knots that do not depend on parameters.")
        slopes = [
            first_slope,
            *((b - a) / gap for a, b, gap in zip(heights, heights[1:], gaps, strict=False)),
            last_slope,
        ]
        # The tridiagonal system for the second derivatives, by one sweep down and one up.
        ratios, self.curvatures = [0.0], [0.0]
        for i, (before, after) in enumerate(zip([0.0, *gaps], [*gaps, 0.0], strict=True)):
            natural = (i == 0 and first_slope > 0.99e30) or (i == len(gaps) and last_slope > 0.99e30)
            pivot = 2 * (before + after) - before * ratios[-1]
            ratios.append(0.0 if natural else after / pivot)
            bend = 6 * (slopes[i + 1] - slopes[i]) - before * self.curvatures[-1]
            self.curvatures.append(0.0 if natural else bend / pivot)
        del ratios[0], self.curvatures[0]
        for i in reversed(range(len(gaps))):
            self.curvatures[i] = self.curvatures[i] - ratios[i] * self.curvatures[i + 1]

    def copy_from(self, other: "Spline") -> None:
        vars(self).update(vars(other))

    def __call__(self, at: Any) -> Any:
        return broadcast(self._at, at)

    def _at(self, at: Any) -> Any:
        result = None
        for i, (left, right) in enumerate(zip(self.x, self.x[1:], strict=False)):
            reached = i == 0 or at >= left
            if reached is False:
                break
            b = (at - left) / (right - left)
            a = 1 - b
            bend = (a * a * a - a) * self.curvatures[i] + (b * b * b - b) * self.curvatures[i + 1]
            result = s.select(
                reached, a * self.y[i] + b * self.y[i + 1] + bend * (right - left) ** 2 / 6, result
            )
        return result


function(["a spline"])(lambda *given: Spline(*given))


@function("spline", ranked(1, of=(1,)))
def _spline(x: Any, y: Any, first_slope: Any, last_slope: Any) -> Array:
    """The second derivatives at the knots, for `splint`."""
    return Array(x.lo, Spline(x, y, first_slope, last_slope).curvatures, 1, DOUBLE)


@function("splint", ranked(0, of=(1,)))
def _splint(x: Any, y: Any, curvatures: Any, at: Any) -> Any:
    x.match(curvatures, 1)
    spline = Spline(x, y)
    spline.curvatures = curvatures.items()
    return spline(at)


@function("cubic_spline", EACH)
def _cubic_spline(heights: Any, at: Any) -> Any:
    """Evenly spaced knots over the range of `at`."""
    count, places = len(array(heights, 1)), array(at, 1).items()
    knots = Array(heights.lo, [i / (count - 1) for i in range(count)], 1, DOUBLE)
    return Spline(knots, heights)((at - min(places)) / (max(places) - min(places)))


@function("bicubic_spline", needs="machine")
def _bicubic_spline(machine: Machine, across: Any, down: Any, knots: Any, result: Any) -> None:
    """Fills a matrix from natural splines through a grid of knots, at even steps from 0 to 1.

    As in ADMB, the result's rows follow the knots' columns, and its columns their rows.
    """

    def natural(places: Any, heights: Array, like: Array) -> Any:
        grid = Array(like.lo, [i / (len(like) - 1) for i in range(len(like))], 1, DOUBLE)
        return Spline(places, heights, 1e30, 1e30)(grid)

    along = [natural(across, row, array(result, 2)) for row in array(knots, 2).items()]
    for row, heights in zip(
        result.items(), Array(knots.lo, along, 2, result.kind).transposed().items(), strict=True
    ):
        row.assign(natural(down, heights, row), machine.paths)
