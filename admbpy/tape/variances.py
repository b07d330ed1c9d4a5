"""J inv(G) J' for the gradients J of reports in the random effects, without a dense covariance.

Where the effects that a report uses are all neighbours in G, its variance needs only the selected inverse. Any
other report costs one lane of a solve.
"""

from __future__ import annotations

import math

from admbpy.tape.cholesky import solve_lanes
from admbpy.tape.linear import Gradients, sparse_gradient
from admbpy.tape.mode import Inner
from admbpy.tape.native import LANES, Ints, Reals, inline, kernel, load, splat, store

_WIDEST_LOCAL = 64
"""A report that uses more effects than this has so many pairs of them that a solve is cheaper."""


@inline
def _entry(s: Inner, cols: Ints, row: int, col: int) -> int:
    """Where G's lower triangle has this entry, or -1."""
    low, high = s.diagonal[row - 1] + 1 if row else 0, s.diagonal[row]
    while low < high:
        middle = (low + high) >> 1
        if cols[middle] < col:
            low = middle + 1
        else:
            high = middle
    return low if cols[low] == col else -1


@inline
def _local_variance(s: Inner, cols: Ints, inverse: Reals, room: Gradients, count: int) -> float:
    """Of the gradient in `room`, or -1 if a pair of its effects are not neighbours."""
    found, variance = room.found, 0.0
    for i in range(count):
        for j in range(i + 1):
            entry = _entry(s, cols, max(found[i], found[j]), min(found[i], found[j]))
            if entry < 0:
                return -1.0
            variance += (1 if i == j else 2) * room.values[i] * room.values[j] * inverse[entry]
    return max(variance, 0.0) if math.isfinite(variance) else math.nan


@kernel
def report_variances(
    s: Inner, cols: Ints, inverse: Reals, room: Gradients, rows: Ints, count: int, work: Reals, out: Reals
) -> None:
    """Of the outputs with these `rows`. `work` has room for two lanes of each effect, and two more."""
    gradients, solved = work, work[s.size * LANES :]
    sums, waiting, used = work[2 * s.size * LANES :], work[(2 * s.size + 1) * LANES :], 0
    for k in range(count):
        width = sparse_gradient(room, rows[k])
        out[k] = _local_variance(s, cols, inverse, room, width) if width <= _WIDEST_LOCAL else -1.0
        if out[k] < 0:
            for i in range(0 if used else s.size * LANES):
                gradients[i] = 0.0
            for i in range(width):
                gradients[room.found[i] * LANES + used] = room.values[i]
            waiting[used] = k
            used += 1
        if used == LANES or (used and k == count - 1):
            for i in range(s.size * LANES):
                solved[i] = gradients[i]
            solve_lanes(s.factor, solved)
            total = splat(0.0)
            for i in range(s.size):
                total += load(gradients, i * LANES) * load(solved, i * LANES)
            store(sums, 0, total)
            for lane in range(used):
                out[int(waiting[lane])] = sums[lane]
            used = 0
