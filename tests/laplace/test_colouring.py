"""Colourings must recover every entry of a random matrix exactly, with few colours."""

import numpy as np
import pytest
import scipy.sparse as sp

from admbpy.xla.laplace.colouring import colour_columns, colour_hessian


def band(size, width=1):
    return sp.diags_array([1.0] * (2 * width + 1), offsets=range(-width, width + 1), shape=(size, size))


def shuffled(pattern):
    order = np.random.default_rng(0).permutation(pattern.shape[0])
    return sp.csr_array(pattern)[order][:, order]


def bordered(inner, border, corner):
    return sp.block_array([[inner, sp.csr_array(border)], [sp.csr_array(border.T), corner]])


def recover(pattern):
    """The number of colours, after checking that they give back a random matrix with this pattern."""
    lower = sp.csr_array(sp.tril(pattern + pattern.T + sp.eye_array(pattern.shape[0])), dtype=float)
    lower.eliminate_zeros()
    lower.sort_indices()
    lower.data = np.random.default_rng(1).uniform(1, 2, lower.nnz)
    matrix = lower + sp.tril(lower, -1).T
    colouring = colour_hessian(pattern)
    products = (matrix @ np.eye(colouring.count)[colouring.colours]).T
    np.testing.assert_array_equal([colouring.rows, colouring.cols], lower.nonzero())
    np.testing.assert_array_equal(products.ravel()[colouring.source], lower.data)
    assert len(np.unique(colouring.source)) == lower.nnz
    return colouring.count


SHAPES = {
    "diagonal": (sp.eye_array(20), 1),
    "single": (sp.eye_array(1), 1),
    "tridiagonal": (band(50), 3),
    "shuffled tridiagonal": (shuffled(band(500)), 3),
    "shuffled band": (shuffled(band(500, 3)), 7),
    "blocks": (shuffled(sp.kron(sp.eye_array(20), np.ones((4, 4)))), 4),
    "block tridiagonal": (shuffled(sp.kron(band(30), np.ones((4, 4)))), 12),
    "nine-point grid": (sp.kron(band(20), band(30)), 9),
    "arrowhead": (shuffled(bordered(sp.eye_array(50), np.ones((50, 1)), np.ones((1, 1)))), 2),
    "band with dense rows": (shuffled(bordered(band(80), np.ones((80, 2)), np.ones((2, 2)))), 5),
    "crossed": (shuffled(bordered(sp.eye_array(12), np.ones((12, 10)), sp.eye_array(10))), 11),
    "crossed, equal": (bordered(sp.eye_array(10), np.ones((10, 10)), sp.eye_array(10)), 11),
    "nested": (shuffled(bordered(sp.eye_array(60), np.repeat(np.eye(6), 10, axis=0), sp.eye_array(6))), 2),
    "dense": (sp.csr_array(np.ones((30, 30))), 30),
    "long": (band(100_000), 3),
}


@pytest.mark.parametrize("name", SHAPES)
def test_standard_shapes_need_few_colours(name):
    pattern, most = SHAPES[name]
    assert recover(pattern) <= most


@pytest.mark.parametrize("seed", range(25))
def test_random_patterns(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 60)
    pattern = rng.random((size, size)) < rng.uniform(0, 0.4) * rng.random(size) ** 3
    assert recover(sp.csr_array(pattern)) <= size
    rectangle = pattern[: rng.integers(1, size)].astype(int)
    colours = colour_columns(sp.csr_array(rectangle))
    assert (rectangle @ np.eye(colours.max() + 1)[colours]).max() <= 1


def test_columns_of_standard_shapes():
    assert colour_columns(shuffled(band(500))).max() == 2
    assert colour_columns(sp.kron(band(20), band(30), format="csr")).max() == 8
    assert colour_columns(sp.csr_array((0, 4))).tolist() == [0, 0, 0, 0]
    assert colour_columns(sp.csr_array((4, 0))).size == 0
    assert colour_columns(sp.csr_array(np.ones((1, 4)))).tolist() == [0, 1, 2, 3]
