"""Solving with a factor: forwards through L, by the pivots, and backwards through L'."""

from __future__ import annotations

import math

from admbpy.tape.cholesky.records import STRIP, Factor, round_up, row_offset
from admbpy.tape.cholesky.tiles import EACH_LANE, load_strip, store_strip, times_columns, times_rows, triangle
from admbpy.tape.native import LANES, Reals, fma, inline, kernel, load, splat, store, total

LOWER_HALF = tuple(range(LANES - 1, STRIP - 1, -1))


@kernel
def solve(factor: Factor, b: Reals) -> None:
    """Replace `b` by inv(A) b."""
    _through_lower(factor, b)
    for v in range(factor.layout.size):
        b[v] *= factor.reciprocals[v]
    _through_upper(factor, b)


@kernel
def colour(factor: Factor, b: Reals) -> None:
    """Replace `b` by M b, where M M' = inv(A). Independent standard normals then have the precision A."""
    for v in range(factor.layout.size):
        b[v] *= math.sqrt(factor.reciprocals[v])
    _through_upper(factor, b)


@kernel
def colour_transposed(factor: Factor, b: Reals) -> None:
    """Replace `b` by M' b."""
    _through_lower(factor, b)
    for v in range(factor.layout.size):
        b[v] *= math.sqrt(factor.reciprocals[v])


@kernel
def _through_lower(factor: Factor, b: Reals) -> None:
    layout = factor.layout
    rows, columns, entries = layout.rows, layout.columns, factor.values[layout.thin :]
    for p in range(layout.starts[layout.thin]):
        b[rows[p]] = fma(-entries[p], b[columns[p]], b[rows[p]])
    for s in range(layout.supernodes):
        _forward(factor, s, b)


@kernel
def _through_upper(factor: Factor, b: Reals) -> None:
    layout = factor.layout
    rows, columns, entries = layout.rows, layout.columns, factor.values[layout.thin :]
    for s in range(layout.supernodes - 1, -1, -1):
        _backward(factor, s, b)
    for p in range(layout.starts[layout.thin] - 1, -1, -1):
        b[columns[p]] = fma(-entries[p], b[rows[p]], b[columns[p]])


@inline
def _forward(factor: Factor, s: int, b: Reals) -> None:
    layout, x, sums = factor.layout, factor.front, factor.sums
    width, height, rows = layout.widths[s], layout.heights[s], layout.rows[layout.starts[layout.thin + s] :]
    padded = round_up(width, STRIP)
    for top in range(0, height, LANES):
        tile = factor.values[layout.offsets[s] + top * padded :]
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(0, min(top, padded), STRIP):
            c0, c1, c2, c3 = load_strip(tile, j * LANES)
            s0, s1, s2, s3 = (
                fma(c0, x[j], s0),
                fma(c1, x[j + 1], s1),
                fma(c2, x[j + 2], s2),
                fma(c3, x[j + 3], s3),
            )
        known = (s0 + s1) + (s2 + s3)
        store(sums, 0, known)
        for j in range(top, min(top + LANES, padded), STRIP):
            l10, l20, l30, l21, l31, l32 = triangle(tile[j * LANES + j - top :])
            own = sums[j - top :]
            x0 = b[rows[j]] - own[0]
            x1 = fma(-l10, x0, b[rows[j + 1]] - own[1])
            x2 = fma(-l21, x1, fma(-l20, x0, b[rows[j + 2]] - own[2]))
            x3 = fma(-l32, x2, fma(-l31, x1, fma(-l30, x0, b[rows[j + 3]] - own[3])))
            x[j], x[j + 1], x[j + 2], x[j + 3] = x0, x1, x2, x3
            c0, c1, c2, c3 = load_strip(tile, j * LANES)
            known = fma(c3, x3, fma(c2, x2, fma(c1, x1, fma(c0, x0, known))))
            store(sums, 0, known)
        # The sums of the padding are zero.
        for q in EACH_LANE:
            b[rows[top + q]] -= sums[q]


@inline
def _backward(factor: Factor, s: int, b: Reals) -> None:
    layout, x = factor.layout, factor.front
    width, height, rows = layout.widths[s], layout.heights[s], layout.rows[layout.starts[layout.thin + s] :]
    padded, side = round_up(width, STRIP), round_up(height, LANES)
    for top in range(0, side, LANES):
        for q in EACH_LANE:
            x[top + q] = b[rows[top + q]]
    for j in range(padded - STRIP, -1, -STRIP):
        strip = factor.values[layout.offsets[s] + j * LANES :]
        s0 = s1 = s2 = s3 = splat(0.0)
        for top in range(side - LANES, j, -LANES):
            c0, c1, c2, c3 = load_strip(strip, top * padded)
            known = load(x, top)
            s0, s1, s2, s3 = fma(c0, known, s0), fma(c1, known, s1), fma(c2, known, s2), fma(c3, known, s3)
        x0, x1, x2, x3 = x[j] - total(s0), x[j + 1] - total(s1), x[j + 2] - total(s2), x[j + 3] - total(s3)
        corner = strip[row_offset(j, padded) :]
        if j % LANES == 0:
            for i in LOWER_HALF:
                x0, x1 = fma(-corner[i], x[j + i], x0), fma(-corner[LANES + i], x[j + i], x1)
                x2, x3 = fma(-corner[2 * LANES + i], x[j + i], x2), fma(-corner[3 * LANES + i], x[j + i], x3)
        l10, l20, l30, l21, l31, l32 = triangle(corner)
        x2 = fma(-l32, x3, x2)
        x1 = fma(-l21, x2, fma(-l31, x3, x1))
        x0 = fma(-l10, x1, fma(-l20, x2, fma(-l30, x3, x0)))
        x[j], x[j + 1], x[j + 2], x[j + 3] = x0, x1, x2, x3
        # The padding stands for the first variable, which is written last.
        b[rows[j + 3]], b[rows[j + 2]], b[rows[j + 1]], b[rows[j]] = x3, x2, x1, x0


@kernel
def solve_lanes(factor: Factor, b: Reals) -> None:
    """Replace `b`, of shape (size, LANES), by inv(A) b."""
    layout = factor.layout
    rows, columns, entries = layout.rows, layout.columns, factor.values[layout.thin :]
    for p in range(layout.starts[layout.thin]):
        store(b, rows[p] * LANES, fma(-entries[p], load(b, columns[p] * LANES), load(b, rows[p] * LANES)))
    for s in range(layout.supernodes):
        _forward_lanes(factor, s, b)
    for v in range(layout.size):
        store(b, v * LANES, load(b, v * LANES) * factor.reciprocals[v])
    backward_lanes(factor, b)


@inline
def _forward_lanes(factor: Factor, s: int, b: Reals) -> None:
    layout, x = factor.layout, factor.front
    height, rows = layout.heights[s], layout.rows[layout.starts[layout.thin + s] :]
    padded = round_up(layout.widths[s], STRIP)
    for i in range(0, height, STRIP):
        strip_rows = factor.values[layout.offsets[s] + row_offset(i, padded) :]
        times_rows(factor.sums, x, 0, LANES, strip_rows, min(i, padded))
        s0, s1, s2, s3 = load_strip(factor.sums, 0)
        if i < padded:
            l10, l20, l30, l21, l31, l32 = triangle(strip_rows[i * LANES :])
            x0 = load(b, rows[i] * LANES) - s0
            s1 = fma(l10, x0, s1)
            x1 = load(b, rows[i + 1] * LANES) - s1
            s2 = fma(l21, x1, fma(l20, x0, s2))
            x2 = load(b, rows[i + 2] * LANES) - s2
            s3 = fma(l32, x2, fma(l31, x1, fma(l30, x0, s3)))
            store_strip(x, i * LANES, x0, x1, x2, load(b, rows[i + 3] * LANES) - s3)
        store(b, rows[i] * LANES, load(b, rows[i] * LANES) - s0)
        store(b, rows[i + 1] * LANES, load(b, rows[i + 1] * LANES) - s1)
        store(b, rows[i + 2] * LANES, load(b, rows[i + 2] * LANES) - s2)
        store(b, rows[i + 3] * LANES, load(b, rows[i + 3] * LANES) - s3)


@kernel
def backward_lanes(factor: Factor, b: Reals) -> None:
    """Replace `b`, of shape (size, LANES), by inv(L') b, with L's rows and columns in the variables' own order."""
    layout, x = factor.layout, factor.front
    for s in range(layout.supernodes - 1, -1, -1):
        height, rows = layout.heights[s], layout.rows[layout.starts[layout.thin + s] :]
        padded = round_up(layout.widths[s], STRIP)
        for i in range(height):
            store(x, i * LANES, load(b, rows[i] * LANES))
        for j in range(padded - STRIP, -1, -STRIP):
            strip = factor.values[layout.offsets[s] + j * LANES :]
            times_columns(factor.sums, x, 0, LANES, strip, padded, j + STRIP, height)
            s0, s1, s2, s3 = load_strip(factor.sums, 0)
            x0, x1, x2, x3 = load_strip(x, j * LANES)
            l10, l20, l30, l21, l31, l32 = triangle(strip[row_offset(j, padded) :])
            x3 = x3 - s3
            x2 = fma(-l32, x3, x2 - s2)
            x1 = fma(-l21, x2, fma(-l31, x3, x1 - s1))
            x0 = fma(-l10, x1, fma(-l20, x2, fma(-l30, x3, x0 - s0)))
            store_strip(x, j * LANES, x0, x1, x2, x3)
        for j in range(layout.widths[s]):
            store(b, rows[j] * LANES, load(x, j * LANES))
    rows, columns, entries = layout.rows, layout.columns, factor.values[layout.thin :]
    for p in range(layout.starts[layout.thin] - 1, -1, -1):
        store(b, columns[p] * LANES, fma(-entries[p], load(b, rows[p] * LANES), load(b, columns[p] * LANES)))
