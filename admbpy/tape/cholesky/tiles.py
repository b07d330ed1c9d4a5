"""Dense arithmetic on tiles, in vector registers."""

from __future__ import annotations

from admbpy.tape.cholesky.records import STRIP
from admbpy.tape.native import (
    LANES,
    Lanes,
    Reals,
    fma,
    has_wide_registers,
    inline,
    interleave,
    kernel,
    load,
    select,
    splat,
    store,
)

GROUP = 3 * LANES if has_wide_registers() else LANES
"""The rows of a product that are summed at once: as many as the processor's registers hold."""
PRODUCT = STRIP * LANES
"""The numbers in one strip of one tile."""
EACH_LANE = tuple(range(LANES))


@inline
def load_strip(a: Reals, start: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return load(a, start), load(a, start + LANES), load(a, start + 2 * LANES), load(a, start + 3 * LANES)


@inline
def store_strip(a: Reals, start: int, c0: Lanes, c1: Lanes, c2: Lanes, c3: Lanes) -> None:
    store(a, start, c0)
    store(a, start + LANES, c1)
    store(a, start + 2 * LANES, c2)
    store(a, start + 3 * LANES, c3)


@inline
def triangle(corner: Reals) -> tuple[float, float, float, float, float, float]:
    """The elements (1, 0), (2, 0), (3, 0), (2, 1), (3, 1) and (3, 2) from a corner in a tile."""
    return corner[1], corner[2], corner[3], corner[LANES + 2], corner[LANES + 3], corner[2 * LANES + 3]


@inline
def _sum_products(
    out: Reals, a: Reals, width: int, rows: int, b: Reals, b_width: int, first: int, last: int, across: bool
) -> None:
    p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = r0 = r1 = r2 = r3 = splat(0.0)
    step = 1 if across else LANES
    for k in range(first, last):
        at = k * LANES if across else (k & -LANES) * b_width + (k & (LANES - 1))
        b0, b1, b2, b3 = b[at], b[at + step], b[at + 2 * step], b[at + 3 * step]
        x = load(a, k * LANES)
        p0, p1, p2, p3 = fma(x, b0, p0), fma(x, b1, p1), fma(x, b2, p2), fma(x, b3, p3)
        if rows > LANES:
            x = load(a, (width + k) * LANES)
            q0, q1, q2, q3 = fma(x, b0, q0), fma(x, b1, q1), fma(x, b2, q2), fma(x, b3, q3)
        if rows > 2 * LANES:
            x = load(a, (2 * width + k) * LANES)
            r0, r1, r2, r3 = fma(x, b0, r0), fma(x, b1, r1), fma(x, b2, r2), fma(x, b3, r3)
    store_strip(out, 0, p0, p1, p2, p3)
    if rows > LANES:
        store_strip(out, PRODUCT, q0, q1, q2, q3)
    if rows > 2 * LANES:
        store_strip(out, 2 * PRODUCT, r0, r1, r2, r3)


@inline
def _multiply(
    out: Reals, a: Reals, width: int, rows: int, b: Reals, b_width: int, first: int, last: int, across: bool
) -> None:
    # Constant arguments let LLVM make a loop without branches for each case.
    if GROUP == LANES or rows == LANES:
        _sum_products(out, a, width, LANES, b, b_width, first, last, across)
    elif rows == 2 * LANES:
        _sum_products(out, a, width, 2 * LANES, b, b_width, first, last, across)
    else:
        _sum_products(out, a, width, 3 * LANES, b, b_width, first, last, across)


@kernel
def times_rows(out: Reals, a: Reals, width: int, rows: int, b: Reals, last: int) -> None:
    """`a[:rows, :last] @ b[:STRIP, :last].T`, for at most `GROUP` rows in tiles of this width."""
    _multiply(out, a, width, rows, b, 0, 0, last, True)


@kernel
def times_columns(
    out: Reals, a: Reals, width: int, rows: int, b: Reals, b_width: int, first: int, last: int
) -> None:
    """`a[:rows, first:last] @ b[first:last, :STRIP]`, for at most `GROUP` rows in tiles of this width."""
    _multiply(out, a, width, rows, b, b_width, first, last, False)


@kernel
def mirror(a: Reals, width: int, top: int, bottom: int, column: int, lane_numbers: Reals) -> None:
    """In a square matrix, copy what is below the diagonal in `a[top:bottom, column:column + LANES]` to above it."""
    for row in range(top, bottom, LANES):
        source, target = a[row * width + column * LANES :], a[column * width + row * LANES :]
        c0, c1, c2, c3 = load_strip(source, 0)
        c4, c5, c6, c7 = load_strip(source, PRODUCT)
        for _ in (0, 1, 2):
            (c0, c1), (c2, c3), (c4, c5), (c6, c7) = (
                interleave(c0, c4),
                interleave(c1, c5),
                interleave(c2, c6),
                interleave(c3, c7),
            )
        if row == column:
            lane = load(lane_numbers, 0)
            d0, d1, d2, d3 = load_strip(source, 0)
            d4, d5, d6, d7 = load_strip(source, PRODUCT)
            c0, c1, c2, c3 = d0, select(lane < 1, c1, d1), select(lane < 2, c2, d2), select(lane < 3, c3, d3)
            c4, c5 = select(lane < 4, c4, d4), select(lane < 5, c5, d5)
            c6, c7 = select(lane < 6, c6, d6), select(lane < 7, c7, d7)
        store_strip(target, 0, c0, c1, c2, c3)
        store_strip(target, PRODUCT, c4, c5, c6, c7)
