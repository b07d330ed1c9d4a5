"""The inputs that each of some nodes depends on, as the rows of a sparse boolean matrix."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from admbpy.core.errors import ModelError

# A dense matrix of 10,000 rows. Its pattern, colouring and factor already take several gigabytes.
_MOST_ENTRIES = 100_000_000


class IndexSets:
    """Forms the sets of `targets` and their ancestors, one level of an acyclic graph at a time."""

    def __init__(self, parents: csr_array, inputs: np.ndarray, targets: np.ndarray) -> None:
        needed = reachable(parents, np.concatenate([targets, inputs]))
        self._number = np.cumsum(needed, dtype=np.int32) - 1
        rows = parents[np.flatnonzero(needed)]
        size = rows.shape[0]
        self._parents = csr_array((rows.data, self._number[rows.indices], rows.indptr), (size, size))
        self._children = self._parents.T.tocsr()
        self._inputs, self._targets = self._number[inputs], self._number[targets]
        self._degree = np.diff(self._parents.indptr)
        self._fan_out = np.diff(self._children.indptr)
        self._waiting = self._degree.copy()
        # The set of node i is members[start[i] : start[i] + length[i]].
        self._members = np.arange(len(inputs), dtype=np.int32)
        self._used = len(inputs)
        self._start, self._length = np.zeros(size, np.int64), np.zeros(size, np.int64)
        self._start[self._inputs], self._length[self._inputs] = self._members, 1
        self._finished = self._degree == 0
        self._ready = self._release(np.flatnonzero(self._finished))
        self._levels_left, self._work_left = 100, 16 * self._parents.nnz + 1_000_000

    def finished(self, nodes: np.ndarray) -> np.ndarray:
        return self._finished[self._number[nodes]]

    def advance_cheaply(self) -> bool:
        """Go on while the graph is shallow and the sets are small. Returns whether that finished the work."""
        while self._ready.size and self._levels_left > 0:
            self._levels_left -= 1
            self._work_left -= self._length[self._ready_parents()].sum()
            if self._work_left < 0:
                break
            self._advance()
        return not self._ready.size

    def finish(self) -> csr_array:
        """The sets of the targets, one to a row."""
        self.advance_cheaply()
        unfinished = self._targets[~self._finished[self._targets]]
        if len(unfinished) <= 64:
            # The end of a running sum has a set of linear size, but the sets along the way total quadratic.
            for target in unfinished[:, None]:
                members = np.flatnonzero(reachable(self._parents, target)[self._inputs])
                self._store(target, np.array([len(members)]), members)
        else:
            while self._ready.size:
                self._advance()
                self._advance_singly()
        return self._matrix(self._targets)

    def _ready_parents(self) -> np.ndarray:
        return self._parents.indices[_ranges(self._parents.indptr[self._ready], self._degree[self._ready])]

    def _advance(self) -> None:
        nodes, parents, width = self._ready, self._ready_parents(), len(self._inputs)
        owners = np.repeat(np.arange(len(nodes)), self._degree[nodes])
        lengths = self._length[parents]
        if lengths.sum() < 20_000:  # sorting beats the fixed cost of a sparse product
            members = self._members[_ranges(self._start[parents], lengths)]
            owners, members = np.divmod(_sorted_distinct(np.repeat(owners, lengths) * width + members), width)
            self._store(nodes, np.bincount(owners, minlength=len(nodes)), members)
        else:
            distinct, columns = np.unique(parents, return_inverse=True)
            sets = multiply(
                boolean_matrix(owners, columns, (len(nodes), len(distinct))), self._matrix(distinct)
            )
            self._store(nodes, np.diff(sets.indptr), sets.indices)
        self._ready = self._release(nodes)

    def _advance_singly(self) -> None:
        """Go node by node while few are ready: along a chain, a level's fixed cost is most of the work."""
        parents, children, start, length = self._parents, self._children, self._start, self._length
        ready = self._ready.tolist()
        while 0 < len(ready) <= 16:
            node = ready.pop()
            above = parents.indices[parents.indptr[node] : parents.indptr[node + 1]].tolist()
            largest = max(above, key=length.item)
            start[node], length[node] = start[largest], length[largest]
            if len(above) > 1:
                sets = [self._members[start[i] : start[i] + length[i]] for i in above]
                members = _sorted_distinct(np.concatenate(sets))
                if len(members) > length[largest]:
                    start[node], length[node] = self._append(members), len(members)
            self._finished[node] = True
            for child in children.indices[children.indptr[node] : children.indptr[node + 1]].tolist():
                self._waiting[child] -= 1
                if not self._waiting[child]:
                    ready.append(child)
        self._ready = np.array(ready, np.int32)

    def _release(self, nodes: np.ndarray) -> np.ndarray:
        """The nodes that were waiting only for these."""
        children = self._children.indices[_ranges(self._children.indptr[nodes], self._fan_out[nodes])]
        np.subtract.at(self._waiting, children, self._waiting.dtype.type(1))
        return _sorted_distinct(children[self._waiting[children] == 0])

    def _store(self, nodes: np.ndarray, lengths: np.ndarray, members: np.ndarray) -> None:
        self._start[nodes] = self._append(members) + np.cumsum(lengths) - lengths
        self._length[nodes] = lengths
        self._finished[nodes] = True

    def _append(self, members: np.ndarray) -> int:
        """Keep these members, and return where they start."""
        start, self._used = self._used, self._used + len(members)
        if self._used > len(self._members):
            check_size(self._used // 2)  # intermediate sets may take more room than the pattern
            self._members = np.concatenate([self._members[:start], np.empty(self._used, np.int32)])
        self._members[start : self._used] = members
        return start

    def _matrix(self, nodes: np.ndarray) -> csr_array:
        lengths = self._length[nodes]
        members = self._members[_ranges(self._start[nodes], lengths)]
        pointers = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        return csr_array((np.ones(len(members), bool), members, pointers), (len(nodes), len(self._inputs)))


def reachable(links: csr_array, starts: np.ndarray) -> np.ndarray:
    """A mask of `starts` and of every node that links lead to from them."""
    root = links.shape[0]
    indices = np.concatenate([links.indices, starts], dtype=np.int32)
    pointers = np.concatenate([links.indptr, [len(indices)]], dtype=np.int32)
    rooted = csr_array((np.ones(len(indices)), indices, pointers), (root + 1, root + 1))
    reached = np.zeros(root + 1, bool)
    reached[breadth_first_order(rooted, root, return_predecessors=False)] = True
    return reached[:root]


def boolean_matrix(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> csr_array:
    return csr_array((np.ones(len(rows), bool), (rows.astype(np.int32), columns.astype(np.int32))), shape)


def multiply(left: csr_array, right: csr_array) -> csr_array:
    """A boolean product, by dense arithmetic where that is cheaper: BLAS is some 30 times faster a term."""
    (rows, inner), columns = left.shape, right.shape[1]
    terms = int(np.diff(right.indptr)[left.indices].sum())
    dense_entries = rows * inner + inner * columns + rows * columns
    if rows * inner * columns < 30 * terms and dense_entries < min(terms, _MOST_ENTRIES):
        return csr_array(left.astype(np.float32).toarray() @ right.astype(np.float32).toarray() > 0)
    return left @ right


def check_size(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise ModelError(
            f"So many quantities depend on so many random effects (at least {int(entries):,} pairs) that the "
            "derivatives would not fit in memory. This happens when a long series is built from its "
            "innovations with `cumsum` or `scan`, or is centred on its own mean. Declare the states "
            "as the random effects, for example with `ad.Markov`."
        )


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges from each start, of each length, end to end."""
    offsets = np.repeat(starts + lengths - np.cumsum(lengths), lengths)
    return offsets + np.arange(len(offsets))


def _sorted_distinct(values: np.ndarray) -> np.ndarray:
    values = np.sort(values)
    first = np.ones(len(values), bool)
    first[1:] = values[1:] != values[:-1]
    return values[first]
