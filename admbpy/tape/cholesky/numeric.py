"""The factorisation, and the inverse on its pattern (Takahashi, Fagan and Chen 1973; Erisman and Tinney 1975)."""

from __future__ import annotations

import math

from admbpy.tape.cholesky.records import STRIP, Factor, round_up, row_offset
from admbpy.tape.cholesky.tiles import (
    EACH_LANE,
    GROUP,
    PRODUCT,
    load_strip,
    mirror,
    store_strip,
    times_columns,
    times_rows,
    triangle,
)
from admbpy.tape.native import (
    LANES,
    Ints,
    Reals,
    bits_of,
    fma,
    from_bits,
    inline,
    kernel,
    load,
    select,
    store,
)

CHUNK = 64
"""The columns of a wide supernode that are inverted in one pass over its front, so that they stay in the cache."""
MANTISSA_BITS, EXPONENT_BIAS = 52, 1023
RESCALE_BITS = 512
RESCALE = 2.0**RESCALE_BITS


@kernel
def factorise(factor: Factor, entries: Reals) -> float:
    """Factorise the matrix with these entries. Returns its log-determinant, or NaN unless it is positive definite."""
    layout, values = factor.layout, factor.values
    for p in range(layout.length):
        values[p] = 0.0
    for p in range(layout.count):
        values[layout.addresses[p]] = entries[p]
    pairs, below = layout.pairs, values[layout.thin :]
    for j in range(layout.thin):
        reciprocal = factor.reciprocals[layout.order[j]] = 1 / values[j]
        column, count = below[layout.starts[j] :], layout.starts[j + 1] - layout.starts[j]
        if count == 1:
            _eliminate_thin(values, column, 1, reciprocal, pairs)
        elif count == 2:
            _eliminate_thin(values, column, 2, reciprocal, pairs)
        else:
            _eliminate_thin(values, column, count, reciprocal, pairs)
        pairs = pairs[count * (count + 1) >> 1 :]
    for s in range(layout.supernodes):
        _eliminate_supernode(factor, s)
    return -_log_product(factor.reciprocals, layout.size)


@inline
def _log_product(numbers: Reals, count: int) -> float:
    """The sum of logarithms, from one product of mantissas. NaN unless all are positive and finite."""
    product, exponents = 1.0, 0
    for i in range(count):
        bits = bits_of(numbers[i])
        exponent = bits >> MANTISSA_BITS
        if not 0 < exponent <= 2 * EXPONENT_BIAS:
            return math.nan
        exponents += exponent - EXPONENT_BIAS
        product *= from_bits(bits - ((exponent - EXPONENT_BIAS) << MANTISSA_BITS))
        if product > RESCALE:
            product /= RESCALE
            exponents += RESCALE_BITS
    return math.log(product) + exponents * math.log(2)


@inline
def _eliminate_thin(values: Reals, column: Reals, count: int, reciprocal: float, pairs: Ints) -> None:
    for i in range(count):
        entry = column[i]
        column[i] = entry * reciprocal
        for k in range(i + 1):
            values[pairs[k]] = fma(-entry, column[k], values[pairs[k]])
        pairs = pairs[i + 1 :]


@kernel
def _eliminate_supernode(factor: Factor, s: int) -> None:
    """Finish each group of rows in turn, and subtract its part of L D L' from the later supernodes."""
    layout, sums = factor.layout, factor.sums
    width, height, start = layout.widths[s], layout.heights[s], layout.starts[layout.thin + s]
    padded, block = round_up(width, STRIP), factor.values[layout.offsets[s] :]
    reciprocals, scaled = factor.front, factor.front[round_up(width, LANES) :]  # `scaled` is the group's L D.
    lane = load(factor.lane_numbers, 0)
    for j in range(width, padded):
        block[row_offset(j, padded) + j * LANES] = 1.0
    for top in range(0, height, GROUP):
        bottom = min(top + GROUP, round_up(height, LANES))
        for j in range(0, min(bottom, height), STRIP):
            first, strip_rows = max(top, j & -LANES), block[row_offset(j, padded) :]
            times_rows(
                sums, scaled[(first - top) * padded :], padded, bottom - first, strip_rows, min(j, padded)
            )
            if j >= padded:
                for k in range(j, min(j + STRIP, height)):
                    target = factor.values[layout.target_columns[start + k] :]
                    places = layout.maps[layout.target_maps[start + k] :]
                    update = sums[(k - j) * LANES :]
                    store(update, 0, select(lane >= k - first, load(update, 0), 0.0))
                    for i in range(first, bottom, LANES):
                        for q in EACH_LANE:
                            target[places[i + q]] -= update[q]
                        update = update[PRODUCT:]
                continue
            corner = strip_rows[j * LANES :]
            if j >= top:
                l10, l20, l30, l21, l31, l32 = _eliminate_corner(corner, sums[j % LANES :], reciprocals[j:])
            else:
                l10, l20, l30, l21, l31, l32 = triangle(corner)
            for i in range(first, bottom, LANES):
                at = i * padded + j * LANES
                y0, y1, y2, y3 = load_strip(block, at)
                s0, s1, s2, s3 = load_strip(sums, (i - first) * STRIP)
                y0 = y0 - s0
                y1 = fma(y0, -l10, y1 - s1)
                y2 = fma(y1, -l21, fma(y0, -l20, y2 - s2))
                y3 = fma(y2, -l32, fma(y1, -l31, fma(y0, -l30, y3 - s3)))
                row = lane + (i - j)
                y0, y1 = select(row > 0, y0, 0.0), select(row > 1, y1, 0.0)
                y2, y3 = select(row > 2, y2, 0.0), select(row > 3, y3, 0.0)
                store_strip(scaled, at - top * padded, y0, y1, y2, y3)
                r = reciprocals[j:]
                store_strip(block, at, y0 * r[0], y1 * r[1], y2 * r[2], y3 * r[3])
    for j in range(width):
        factor.reciprocals[layout.rows[start + j]] = reciprocals[j]


@inline
def _eliminate_corner(
    a: Reals, sums: Reals, reciprocals: Reals
) -> tuple[float, float, float, float, float, float]:
    """Factorise a strip's diagonal block less `sums`. Returns the `triangle` of its L."""
    a10, a20, a30, a21, a31, a32 = triangle(a)
    s10, s20, s30, s21, s31, s32 = triangle(sums)
    a10, a20, a30 = a10 - s10, a20 - s20, a30 - s30
    r = reciprocals[0] = 1 / (a[0] - sums[0])
    l10, l20, l30 = a10 * r, a20 * r, a30 * r
    r = reciprocals[1] = 1 / (a[LANES + 1] - sums[LANES + 1] - a10 * l10)
    a21, a31 = a21 - s21 - a20 * l10, a31 - s31 - a30 * l10
    l21, l31 = a21 * r, a31 * r
    r = reciprocals[2] = 1 / (a[2 * LANES + 2] - sums[2 * LANES + 2] - a20 * l20 - a21 * l21)
    a32 = a32 - s32 - a30 * l20 - a31 * l21
    l32 = a32 * r
    reciprocals[3] = 1 / (a[3 * LANES + 3] - sums[3 * LANES + 3] - a30 * l30 - a31 * l31 - a32 * l32)
    return l10, l20, l30, l21, l31, l32


@kernel
def selected_inverse(factor: Factor, out: Reals) -> None:
    """Write the inverse of the factorised matrix, at each of its entries."""
    layout, inverse = factor.layout, factor.inverse
    for s in range(layout.supernodes - 1, -1, -1):
        _invert_supernode(factor, s)
    pair = layout.pair_count
    for j in range(layout.thin - 1, -1, -1):
        start, count = layout.thin + layout.starts[j], layout.starts[j + 1] - layout.starts[j]
        pair -= count * (count + 1) >> 1
        column, result, pairs = factor.values[start:], inverse[start:], layout.pairs[pair:]
        if count == 1:
            inner = _invert_thin(inverse, column, result, 1, pairs)
        elif count == 2:
            inner = _invert_thin(inverse, column, result, 2, pairs)
        else:
            inner = _invert_thin(inverse, column, result, count, pairs)
        inverse[j] = factor.reciprocals[layout.order[j]] - inner
    for p in range(layout.count):
        out[p] = inverse[layout.addresses[p]]


@inline
def _invert_thin(inverse: Reals, column: Reals, result: Reals, count: int, pairs: Ints) -> float:
    """Write the inverse below a thin column's diagonal, and return its product with the column."""
    for i in range(count):
        entry = -column[i]
        own = entry * inverse[pairs[i]]
        for k in range(i):
            known = inverse[pairs[k]]
            own = fma(-known, column[k], own)
            result[k] = fma(known, entry, result[k])
        result[i], pairs = own, pairs[i + 1 :]
    inner = 0.0
    for i in range(count):
        inner = fma(result[i], column[i], inner)
    return inner


@kernel
def _invert_supernode(factor: Factor, s: int) -> None:
    """Gather the inverse on the rows below into a full symmetric front, and extend it leftwards strip by strip."""
    layout, front, lanes = factor.layout, factor.front, factor.lane_numbers
    height, start = layout.heights[s], layout.starts[layout.thin + s]
    padded, side = round_up(layout.widths[s], STRIP), round_up(height, LANES)
    for k in range(padded, height):
        source = factor.inverse[layout.target_columns[start + k] :]
        places = layout.maps[layout.target_maps[start + k] :]
        for i in range(k & -LANES, side, LANES):
            for q in EACH_LANE:
                front[i * side + k * LANES + q] = source[places[i + q]]
    for k in range(padded & -LANES, side, LANES):
        mirror(front, side, k, side, k, lanes)
    for left in range((padded - 1) & -CHUNK, -1, -CHUNK):
        right = min(left + CHUNK, padded)
        edge = round_up(right, LANES)
        for top in range(edge, side, GROUP):
            for j in range(right - STRIP, left - 1, -STRIP):
                _invert_strip(factor, s, top, min(top + GROUP, side), j, False)
        for k in range(left, edge, LANES):
            mirror(front, side, edge, side, k, lanes)
        for j in range(right - STRIP, left - 1, -STRIP):
            tile, below = j & -LANES, (j + STRIP) & -LANES
            if j + STRIP < height:
                for top in range(below, edge, GROUP):
                    _invert_strip(factor, s, top, min(top + GROUP, edge), j, False)
                mirror(front, side, below, edge, tile, lanes)
            _invert_strip(factor, s, tile, tile + LANES, j, True)


@kernel
def _invert_strip(factor: Factor, s: int, top: int, bottom: int, j: int, diagonal: bool) -> None:
    """Solve Z L = inv(D L') for these rows of the strip at column j. The right side is zero below the diagonal."""
    layout, front, sums = factor.layout, factor.front, factor.sums
    width, height, offset = layout.widths[s], layout.heights[s], layout.offsets[s] + j * LANES
    padded, side, strip = round_up(width, STRIP), round_up(height, LANES), factor.values[offset:]
    times_columns(sums, front[top * side :], side, bottom - top, strip, padded, j + STRIP, height)
    l10, l20, l30, l21, l31, l32 = triangle(strip[row_offset(j, padded) :])
    if diagonal:
        # The padding borrows another column's pivot, which nothing then depends on.
        variables, row = (
            layout.rows[layout.starts[layout.thin + s] + j :],
            load(factor.lane_numbers, 0) + (top - j),
        )
        n0 = select(row == 0, 1.0, 0.0)
        n1 = select(row == 1, 1.0, -l10 * n0)
        n2 = select(row == 2, 1.0, -l20 * n0 - l21 * n1)
        n3 = select(row == 3, 1.0, -l30 * n0 - l31 * n1 - l32 * n2)
        s0, s1, s2, s3 = load_strip(sums, 0)
        r = factor.reciprocals
        s0, s1 = s0 - n0 * r[variables[0]], s1 - n1 * r[variables[1]]
        store_strip(sums, 0, s0, s1, s2 - n2 * r[variables[2]], s3 - n3 * r[variables[3]])
    for i in range(top, bottom, LANES):
        s0, s1, s2, s3 = load_strip(sums, (i - top) * STRIP)
        z3 = -s3
        z2 = fma(z3, -l32, -s2)
        z1 = fma(z2, -l21, fma(z3, -l31, -s1))
        z0 = fma(z1, -l10, fma(z2, -l20, fma(z3, -l30, -s0)))
        store_strip(front, i * side + j * LANES, z0, z1, z2, z3)
        store_strip(factor.inverse, offset + i * padded, z0, z1, z2, z3)
