"""Matrices: shapes, factorisations and splines, written out as operations on numbers."""

import operator
from typing import Any

from admbpy.admb.tpl.arrays import Array, allocate, to_real, total
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.library.registry import array, broadcast, function, store
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.taped import Var
from admbpy.admb.tpl.taped import scalars as s
from admbpy.admb.tpl.types import DOUBLE, VARIABLE

Rows = list[list[Any]]
_LARGEST_ORDER = 400
# A diagonal pivot is kept unless another is this many times larger, so that one tape holds over a wide
# region.
_PIVOT_RATIO = 1e3


@function("trans")
def _trans(a: Any) -> Array:
    return array(a, 2).transposed()


@function("column extract_column")
def _column(a: Any, j: Any) -> Array:
    return Array(array(a, 2).lo, [row.data[row.position(j)] for row in a.items()], 1, a.kind)


@function("row extract_row")
def _row(a: Any, i: Any) -> Array:
    return array(a, 2).data[a.position(i)].converted(a.kind)


@function("diagonal extract_diagonal")
def _diagonal(a: Any) -> Array:
    return Array(a.lo, [row[i] for i, row in enumerate(_square(a))], 1, a.kind)


@function("trace")
def _trace(a: Any) -> Any:
    return total(_diagonal(a).data)


@function("outer_prod")
def _outer_prod(a: Any, b: Any) -> Array:
    allocate([1, len(array(a, 1)), 1, len(array(b, 1))], DOUBLE)  # For its limit on size.
    return Array(a.lo, [b * to_real(item) for item in a.items()], 2, max(a.kind, b.kind, DOUBLE))


@function("identity_matrix")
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
    return total(map(operator.mul, a, b))


def _pivot_row(column: list[Any]) -> int:
    traced = next((item for item in column if isinstance(item, Var)), None)
    sizes = [abs(item.tape.value(item) if isinstance(item, Var) else item) for item in column]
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


@function("solve", references=(2, 3), needs="machine")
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


@function("inv", references=(1, 2), needs="machine")
def _inv(machine: Machine, a: Any, log_size: Any = None, sign: Any = None) -> Array:
    return _solve(machine, a, _identity(array(a, 2).lo, a.hi), log_size, sign)


@function("ln_det", references=(1,), needs="machine")
def _ln_det(machine: Machine, a: Any, sign: Any = None) -> Any:
    _, log_size, found = _eliminate(a, [[] for _ in array(a, 2).items()])
    store(machine, sign, found)
    return log_size


@function("det")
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


@function("choleski_decomp")
def _choleski_decomp(a: Any) -> Array:
    return _matrix(a, [row + [0.0] * (len(a) - len(row)) for row in _cholesky(a)])


def add_normal_prior(machine: Machine, effects: Array, covariance: Any) -> None:
    """Assigning a covariance to a `normal_prior` adds its density, less constants, to the objective."""
    assert machine.objective is not None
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


@function("cubic_spline")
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
