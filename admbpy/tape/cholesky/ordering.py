"""Approximate minimum degree (Amestoy, Davis and Duff 1996, SIAM J. Matrix Anal. Appl. 17).

An eliminated variable becomes an *element*, which stands for the clique of its neighbours. Each variable lists its
elements and then its remaining neighbours. Variables with the same lists are merged, and carry a weight.
"""

from __future__ import annotations

import math

from admbpy.tape.cholesky.records import Graph
from admbpy.tape.native import Ints, Longs, inline, kernel

WORK_ARRAYS = 11


@inline
def dense_degree(size: int) -> int:
    """Rows with more neighbours than this go last. Updating their degrees would take quadratic time."""
    return max(16, int(10 * math.sqrt(size)))


@inline
def _push(v: int, degree: int, heads: Ints, after: Ints, before: Ints) -> None:
    first = heads[degree]
    after[v], before[v], heads[degree] = first, -1, v
    if first >= 0:
        before[first] = v


@inline
def _remove(v: int, degree: int, heads: Ints, after: Ints, before: Ints) -> None:
    if after[v] >= 0:
        before[after[v]] = before[v]
    if before[v] >= 0:
        after[before[v]] = after[v]
    else:
        heads[degree] = after[v]


@inline
def _join(v: int, other: int, ring: Ints) -> None:
    """Splice the circular lists of the variables that these two stand for."""
    ring[v], ring[other] = ring[other], ring[v]


@kernel
def minimum_degree(graph: Graph, order: Ints, pool: Ints, room: int, work: Ints, marks: Longs) -> bool:
    """Write the order, or return False if the lists outgrow the `room` in the pool."""
    n = graph.size
    starts, lengths, elements, weights = work, work[n:], work[2 * n :], work[3 * n :]
    degrees, heads, after, before = work[4 * n :], work[5 * n :], work[6 * n :], work[7 * n :]
    ring, buckets, hashes = work[8 * n :], work[9 * n :], work[10 * n :]

    live = n
    for v in range(n - 1, -1, -1):
        weights[v], heads[v], buckets[v], ring[v], elements[v], marks[v] = 1, -1, -1, v, 0, 1
        if graph.starts[v + 1] - graph.starts[v] > dense_degree(n):
            live -= 1
            weights[v], order[live] = 0, v
    free = 0
    for v in range(n):
        if weights[v]:
            starts[v] = free
            for p in range(graph.starts[v], graph.starts[v + 1]):
                pool[free] = graph.neighbours[p]
                free += weights[graph.neighbours[p]]
            lengths[v] = degrees[v] = free - starts[v]
            _push(v, degrees[v], heads, after, before)

    # An absorbed element has the mark 0. Marks below the stamp are out of date.
    done, least, stamp, mask = 0, 0, 2, 0
    while 2 * mask + 1 < n:
        mask = 2 * mask + 1
    while done < live:
        if free + n > room:
            return False
        while heads[least] < 0:
            least += 1
        pivot = heads[least]
        _remove(pivot, least, heads, after, before)

        # The new element is the union of the pivot's lists. Its members' weights are negated meanwhile.
        begin, clique, weights[pivot] = free, 0, 0
        for k in range(elements[pivot] + 1):
            first, last = starts[pivot] + k, starts[pivot] + lengths[pivot]
            if k < elements[pivot]:
                e = pool[first]
                first, last, marks[e] = starts[e], starts[e] + lengths[e], 0
            for p in range(first, last):
                v = pool[p]
                if weights[v] > 0:
                    clique += weights[v]
                    weights[v], pool[free] = -weights[v], v
                    free += 1
                    _remove(v, degrees[v], heads, after, before)

        # Each neighbouring element's mark becomes the stamp plus its weight outside the new element.
        for p in range(begin, free):
            v = pool[p]
            for q in range(starts[v], starts[v] + elements[v]):
                e = pool[q]
                if marks[e]:
                    marks[e] = marks[e] if marks[e] >= stamp else stamp + degrees[e]
                    marks[e] += weights[v]

        # Prune each member's lists, and bound its degree outside the new element.
        for p in range(begin, free):
            v = pool[p]
            first = end = starts[v]
            outside, key = 0, 0
            for q in range(first, first + elements[v]):
                e = pool[q]
                if marks[e] > stamp:
                    outside += marks[e] - stamp
                    key += e
                    pool[end] = e
                    end += 1
                else:
                    marks[e] = 0
            middle = end
            for q in range(first + elements[v], first + lengths[v]):
                other = pool[q]
                if weights[other] > 0:
                    outside += weights[other]
                    key += other
                    pool[end] = other
                    end += 1
            if end == first:
                clique += weights[v]
                weights[v] = 0
                _join(pivot, v, ring)
                continue
            pool[end] = pool[middle]
            pool[middle] = pool[first]
            pool[first] = pivot
            elements[v], lengths[v] = middle - first + 1, end - first + 1
            degrees[v], hashes[v] = min(degrees[v], outside), key & mask
            after[v], buckets[key & mask] = buckets[key & mask], v
        stamp += n + 1

        # Merge members whose lists are the same.
        for p in range(begin, free):
            if weights[pool[p]] == 0:
                continue
            v, buckets[hashes[pool[p]]] = buckets[hashes[pool[p]]], -1
            while v >= 0 and after[v] >= 0:
                for q in range(starts[v] + 1, starts[v] + lengths[v]):
                    marks[pool[q]] = stamp
                previous, other = v, after[v]
                while other >= 0:
                    q, end = starts[other] + 1, starts[other] + lengths[other]
                    alike = lengths[other] == lengths[v] and elements[other] == elements[v]
                    while alike and q < end:
                        alike = marks[pool[q]] == stamp
                        q += 1
                    if alike:
                        weights[v] += weights[other]
                        weights[other], after[previous] = 0, after[other]
                        _join(v, other, ring)
                    else:
                        previous = other
                    other = after[other]
                stamp += 1
                v = after[v]

        v = pivot
        while True:
            order[done], v = v, ring[v]
            done += 1
            if v == pivot:
                break
        end = begin
        for p in range(begin, free):
            v = pool[p]
            if weights[v] < 0:
                weights[v], pool[end] = -weights[v], v
                end += 1
                degrees[v] = min(degrees[v] + clique, live - done) - weights[v]
                least = min(least, degrees[v])
                _push(v, degrees[v], heads, after, before)
        starts[pivot], lengths[pivot], degrees[pivot], free = begin, end - begin, clique, end
    return True
