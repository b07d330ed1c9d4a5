"""`Mesh`: triangles over a study area, on whose corners a spatial field has its values."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from admbpy.core.errors import DataError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from admbpy.model.sparse import SparseData

_CELLS = 25
"""The default spacing gives about so many triangles across the area."""
_MARGIN = 0.25
"""The default margin, as a share of the area's width. The field's variance doubles at the mesh's edge."""
_GROWTH = 1.6
"""How much coarser each ring of the margin is than the one inside it."""
_MOST_NODES = 2_000_000
_MOST_TRIED = 510
"""Of the triangles nearest to a point, before it is taken to lie in none."""


class Mesh:
    """A triangulation around some points, for `ad.Matern`. Pass it to a model as `ad.Data("node")`.

    Args:
        points: An (n, 2) array or table of coordinates, in one unit of distance such as km, and not in degrees.
            Include the places to predict at.
        spacing: The side of the triangles among the points. It should be under a fifth of the field's range.
        margin: How far coarser triangles reach beyond the points. It should be about the field's range.
        triangles: For a mesh made elsewhere, the three corners of each triangle, counted from 0. `points` are
            then its nodes.

    Attributes:
        nodes: The coordinates of the corners, (nodes, 2).
        triangles: Their numbers, (triangles, 3).

    >>> stations = np.random.default_rng(0).uniform(0, 100, (50, 2))
    >>> mesh = ad.Mesh(stations, spacing=20)
    >>> np.allclose(mesh.project(stations) @ mesh.nodes, stations)
    True
    """

    def __init__(
        self,
        points: ArrayLike,
        spacing: float | None = None,
        margin: float | None = None,
        *,
        triangles: ArrayLike | None = None,
    ) -> None:
        from scipy import spatial

        self.nodes = _coordinates(points)
        if triangles is None:
            self.nodes = _nodes_around(self.nodes, spacing, margin)
            found = spatial.Delaunay(self.nodes - self.nodes.mean(0)).simplices
            areas = _areas(_edges(self.nodes, found))
            # Nodes in a line on the edge leave slivers.
            triangles = found[areas > 1e-9 * np.median(areas)]
        self.triangles = np.array(triangles)
        corners = self.triangles
        if (
            corners.ndim != 2
            or corners.shape[1] != 3
            or not np.array_equal(np.unique(corners), np.arange(len(self)))
        ):
            raise DataError(
                f"`triangles` needs three columns, which use every node from 0 to {len(self) - 1}."
            )
        self.triangles = corners.astype(np.int64)
        if not (_areas(_edges(self.nodes, self.triangles)) > 0).all():
            raise DataError("One of the mesh's `triangles` has no area.")
        self.nodes.flags.writeable = self.triangles.flags.writeable = False

    def __len__(self) -> int:
        return len(self.nodes)

    def __repr__(self) -> str:
        return f"Mesh of {len(self):,} nodes and {len(self.triangles):,} triangles"

    @property
    def shape(self) -> tuple[int]:
        """That of a field on it."""
        return (len(self),)

    def tobytes(self) -> bytes:
        """Its content, for comparisons and checksums."""
        return self.nodes.tobytes() + self.triangles.tobytes()

    def project(self, points: ArrayLike) -> SparseData:
        """The sparse matrix, (points, nodes), that interpolates a field at these points: `A @ field`."""
        from scipy import spatial

        from admbpy.model.sparse import SparseData

        points, corners = _coordinates(points), self.nodes[self.triangles]
        tree, inverses = spatial.KDTree(corners.mean(1)), np.linalg.inv((corners[:, 1:] - corners[:, :1]).mT)
        chosen, weights = np.zeros(len(points), int), np.zeros((len(points), 3))
        left, tried = np.arange(len(points)), 0
        while len(left):
            if tried == min(len(corners), _MOST_TRIED):
                raise DataError(
                    f"{len(left):,} of the points lie outside the mesh. The first is row {left[0]}, at "
                    f"{tuple(points[left[0]].tolist())}. Include them when you make it, or widen its `margin`."
                )
            ranks = np.arange(tried, tried := min(4 * tried + 6, len(corners), _MOST_TRIED)) + 1
            near = tree.query(points[left], ranks)[1]
            two = np.einsum("pkij,pkj->pki", inverses[near], points[left, None] - corners[near, 0])
            three = np.concatenate([1 - two.sum(-1, keepdims=True), two], -1)
            best = np.arange(len(left)), three.min(-1).argmax(-1)
            chosen[left], weights[left] = near[best], three[best]
            left = left[weights[left].min(-1) < -1e-9]
        weights[np.abs(weights) < 1e-12] = 0.0
        rows = np.repeat(np.arange(len(points)), 3)
        matrix = SparseData(
            (weights.ravel(), (rows, self.triangles[chosen].ravel())), (len(points), len(self))
        )
        matrix.eliminate_zeros()
        return matrix

    @functools.cached_property
    def elements(self) -> tuple[np.ndarray, list[csr_array]]:
        """Each node's share of the area, and the sparse stiffness matrices for H[0, 0], H[0, 1] and H[1, 1]."""
        from scipy import sparse

        edges = _edges(self.nodes, self.triangles)
        areas, (along, across) = _areas(edges), np.moveaxis(edges, -1, 0)
        places = np.repeat(self.triangles, 3, axis=1).ravel(), np.tile(self.triangles, 3).ravel()

        def stiffness(a: np.ndarray, b: np.ndarray) -> csr_array:
            entries = (a[:, :, None] * b[:, None] + b[:, :, None] * a[:, None]) / (8 * areas[:, None, None])
            return sparse.csr_array((entries.ravel(), places))

        shares = np.bincount(self.triangles.ravel(), np.repeat(areas / 3, 3))
        return shares, [stiffness(across, across), stiffness(along, -2 * across), stiffness(along, along)]


def _coordinates(points: ArrayLike) -> np.ndarray:
    array = np.array(points, float, order="C")
    if array.ndim != 2 or array.shape[1] != 2 or not len(array):
        raise DataError(
            f"Coordinates need a row for each point and two columns, not the shape {array.shape}."
        )
    if not np.isfinite(array).all():
        raise DataError(
            f"The coordinates in row {np.argmin(np.isfinite(array).all(1))} are missing or infinite."
        )
    return array


def _edges(nodes: np.ndarray, triangles: Any) -> np.ndarray:
    """Opposite each corner: (triangles, 3, 2)."""
    return nodes[np.roll(triangles, 1, axis=1)] - nodes[np.roll(triangles, -1, axis=1)]


def _areas(edges: np.ndarray) -> np.ndarray:
    return np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2


def _nodes_around(points: np.ndarray, spacing: float | None, margin: float | None) -> np.ndarray:
    """A lattice of equal triangles among the points, and coarser ones in rings around them and in wide gaps."""
    from scipy import spatial

    width = float(np.ptp(points, axis=0).max())
    step, margin = (
        width / _CELLS if spacing is None else spacing,
        _MARGIN * width if margin is None else margin,
    )
    if not (step > 0 and margin >= 0):
        raise DataError(
            "A mesh needs points in more than one place, a positive `spacing` and a `margin` of 0 or more."
        )
    if np.prod(np.ptp(points, axis=0) / step + 3) > _MOST_NODES:
        raise DataError(
            f"A `spacing` of {step:g} is far too fine for points that lie {width:g} apart. Check its unit."
        )
    tree, inner, rings = spatial.KDTree(points), -np.inf, list[np.ndarray]()
    while inner < margin:
        outer = max(inner, 0.0) + 1.5 * step
        low, high = points.min(0) - outer, points.max(0) + outer + step
        x, y = np.meshgrid(np.arange(low[0], high[0], step), np.arange(low[1], high[1], step * np.sqrt(0.75)))
        x[1::2] += step / 2
        lattice = np.column_stack([x.ravel(), y.ravel()])
        distances = tree.query(lattice)[0]
        ring = lattice[(distances <= outer) & (distances > inner)]
        if rings and len(ring):
            ring = ring[spatial.KDTree(np.concatenate(rings)).query(ring)[0] > 0.55 * step]
        rings.append(ring)
        inner, step = outer, step * _GROWTH
    return np.concatenate(rings)
