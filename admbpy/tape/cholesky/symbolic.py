"""From an elimination tree to a `Layout`: which columns form supernodes, their rows, and all the addresses."""

from __future__ import annotations

from admbpy.tape.cholesky.records import STRIP, Graph, Layout, Tree, round_up, row_offset
from admbpy.tape.native import LANES, Ints, Reals, inline, kernel

THIN = 12
"""The most entries below the diagonal of a thin column. Vector instructions are quicker from about here."""
WORK_ARRAYS = 8


@inline
def _column_cost(entries: float) -> float:
    """A column's share of a fit's time, in units of what one entry costs in all the solves."""
    return entries + 0.05 * entries * entries


@inline
def _supernode_cost(below: int) -> float:
    """What a supernode with this many rows below it costs besides its columns: mostly scattering its update."""
    return 200.0 + 12.0 * below + 0.5 * below * below


@inline
def _padding_cost(width: int, below: int, padded: int) -> float:
    return width * (_column_cost(padded + width / 2) - _column_cost(below + width / 2))


@inline
def _merge(child: int, into: int, cost: float, owners: Ints, widths: Ints, waste: Reals) -> None:
    owners[child] = into
    widths[into] += widths[child]
    waste[into] += waste[child] + cost


@kernel
def group_columns(tree: Tree, layout: Layout, work: Ints, waste: Reals) -> int:
    """Choose the supernodes and the final order, and size the layout. Returns the length that `rows` needs.

    A supernode joins its parent, or a sibling with the same rows, while the zeros that it then holds cost less than
    keeping it apart (after Ashcraft and Grimes 1989, ACM Trans. Math. Softw. 15). A *node* is a thin column or a
    supernode. `work` is left holding each new column's node, and then each node's parent.
    """
    n, parents, counts = layout.size, tree.parents, tree.counts
    nodes, node_parents, owners, widths = work, work[n:], work[2 * n :], work[3 * n :]
    children, siblings, totals, ends = work[4 * n :], work[5 * n :], work[6 * n :], work[7 * n :]
    for j in range(n):
        children[j], totals[j] = -1, 0

    thin, length = 0, 0
    for j in range(n):
        owners[j], widths[j] = j, 0
        if counts[j] <= THIN and children[j] < 0:
            layout.order[thin], layout.starts[thin], nodes[thin], ends[j] = tree.order[j], length, thin, thin
            thin += 1
            length += counts[j]
            layout.pair_count += counts[j] * (counts[j] + 1) // 2
            continue
        widths[j], waste[j], child, host = 1, 0.0, children[j], -1
        while child >= 0:
            below, width = counts[child], widths[child]
            cost = _padding_cost(width, below, counts[j] + widths[j])
            if cost == 0 or cost + waste[child] <= _supernode_cost(below):
                _merge(child, j, cost, owners, widths, waste)
            elif below == counts[j] + 1:
                cost = _padding_cost(width, below, below + widths[max(host, 0)])
                if host > child and cost + waste[child] + waste[host] <= _supernode_cost(below):
                    _merge(child, host, cost, owners, widths, waste)
                else:
                    host = child
            child = siblings[child]
        parent = parents[j]
        if parent >= 0:
            # The child with the most rows stays first, as it is the best one to merge.
            first = children[parent]
            if first >= 0 and counts[first] > counts[j]:
                siblings[j], siblings[first] = siblings[first], j
            else:
                siblings[j], children[parent] = first, j

    # Place the supernodes in postorder, from the end. Each is known by its last column, its owner.
    for j in range(n - 1, -1, -1):
        owners[j] = owners[owners[j]]
    for j in range(n):
        if widths[j] and owners[j] == j:
            totals[j] += widths[j]
            if parents[j] >= 0:
                totals[owners[parents[j]]] += totals[j]
    roots_end, free_ends, column_at = n, children, siblings
    for j in range(n - 1, -1, -1):
        if widths[j] == 0:
            continue
        if owners[j] == j:
            if parents[j] < 0:
                ends[j] = roots_end
                roots_end -= totals[j]
            else:
                ends[j] = free_ends[owners[parents[j]]]
                free_ends[owners[parents[j]]] -= totals[j]
            free_ends[j] = ends[j] - widths[j]
        ends[owners[j]] -= 1
        column_at[ends[owners[j]]] = j

    stored, count = round_up(thin + length, LANES), 0
    for k in range(thin, n):
        j = column_at[k]
        layout.order[k], nodes[k] = tree.order[j], thin + count
        if owners[j] == j:
            padded = round_up(widths[j], STRIP)
            height = round_up(padded + counts[j], LANES)
            layout.widths[count], layout.heights[count] = widths[j], padded + counts[j]
            layout.offsets[count], layout.starts[thin + count] = stored, length
            layout.tallest = max(layout.tallest, height)
            stored += padded * height
            length += height
            count += 1
    layout.starts[thin + count] = length
    layout.thin, layout.supernodes, layout.length = thin, count, stored
    for j in range(n):
        if owners[j] == j and parents[j] >= 0:
            node_parents[nodes[ends[j]]] = nodes[ends[owners[parents[j]]]]
    return length


@kernel
def find_rows(graph: Graph, layout: Layout, position: Ints, work: Ints) -> int:
    """Fill in the rows, as positions in the order, and thin columns' and entries' addresses. Returns `maps`' length."""
    n, thin, starts, rows = layout.size, layout.thin, layout.starts, layout.rows
    nodes, node_parents, column_parts, row_parts = work, work[n:], work[2 * n :], work[3 * n :]
    filled, seen, visited, next_pair = work[4 * n :], work[5 * n :], work[6 * n :], work[7 * n :]
    for k in range(n):
        position[layout.order[k]] = k

    # The address of (k, j) is j's column part plus the part that row k has in j's node.
    pairs, first, map_length = 0, 0, 0
    for k in range(n):
        own, v = nodes[k], layout.order[k]
        if k < thin:
            count = starts[k + 1] - starts[k]
            column_parts[k], row_parts[k], filled[k], next_pair[k] = 0, k, 0, pairs
            pairs += count * (count + 1) // 2
        else:
            padded = round_up(layout.widths[own - thin], STRIP)
            if k == thin or nodes[k - 1] != own:
                first, filled[own] = k, padded
                for p in range(starts[own], starts[own + 1]):
                    rows[p] = k
            rows[starts[own] + k - first] = k
            column_parts[k] = layout.offsets[own - thin] + LANES * (k - first)
            row_parts[own] = row_offset(k - first, padded)
        seen[own], found = k, 0
        layout.addresses[graph.diagonal[v]] = column_parts[k] + row_parts[own]
        for p in range(graph.starts[v], graph.starts[v + 1]):
            j = position[graph.neighbours[p]]
            if j > k:
                continue
            node = nodes[j]
            while seen[node] != k:
                i = filled[node]
                place = starts[node] + i
                rows[place], filled[node], seen[node] = k, i + 1, k
                if node < thin:
                    row_parts[node], layout.columns[place] = thin + place, layout.order[node]
                    visited[found] = node
                    found += 1
                else:
                    row_parts[node] = row_offset(i, round_up(layout.widths[node - thin], STRIP))
                    if nodes[rows[place - 1]] != own:
                        map_length += starts[node + 1] - starts[node] - (i & -LANES)
                node = node_parents[node]
            layout.addresses[graph.entries[p]] = column_parts[j] + row_parts[nodes[j]]
        for q in range(found):
            node = visited[q]
            for p in range(starts[node], starts[node] + filled[node]):
                layout.pairs[next_pair[node]] = column_parts[rows[p]] + row_parts[nodes[rows[p]]]
                next_pair[node] += 1
    return map_length


@kernel
def map_updates(layout: Layout, work: Ints) -> None:
    """Find where each supernode's rows lie in those that it updates. Then turn all rows into variables."""
    thin, starts, nodes, column_parts = layout.thin, layout.starts, work, work[2 * layout.size :]
    used = 0
    for s in range(layout.supernodes):
        start, height, target, shift = starts[thin + s], layout.heights[s], -1, 0
        rows = layout.rows[start:]
        for k in range(round_up(layout.widths[s], STRIP), height):
            if nodes[rows[k]] != target:
                target, shift = nodes[rows[k]], used - (k & -LANES)
                theirs, padded = layout.rows[starts[target] :], round_up(layout.widths[target - thin], STRIP)
                at = padded
                for i in range(k & -LANES, round_up(height, LANES)):
                    if i < k or i >= height:
                        layout.maps[used] = i % LANES  # Any valid address will do, as it is sent zero.
                    elif nodes[rows[i]] == target:
                        layout.maps[used] = row_offset(rows[i] - theirs[0], padded)
                    else:
                        while theirs[at] != rows[i]:
                            at += 1
                        layout.maps[used] = row_offset(at, padded)
                    used += 1
            layout.target_columns[start + k], layout.target_maps[start + k] = column_parts[rows[k]], shift
    for p in range(starts[thin + layout.supernodes]):
        layout.rows[p] = layout.order[layout.rows[p]]
