"""The native sparse Cholesky factorisation, against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from admbpy.tape.cholesky import analyse, factorise, new_factor, selected_inverse, solve, solve_lanes
from admbpy.tape.native import LANES


def band(size, half_width=1):
    return sp.diags([1.0] * (2 * half_width + 1), range(-half_width, half_width + 1), (size, size))


def blocks(*sizes):
    return sp.block_diag([np.ones((size, size)) for size in sizes])


def bordered(core, rows):
    border = np.ones((rows, core.shape[0]))
    return sp.bmat([[core, border.T], [border, np.ones((rows, rows))]])


def grid(side):
    return sp.kron(band(side), band(side), format="csr")


def lower_triangle(graph, rng=None):
    """The size, rows and columns, with the variables and the entries shuffled if there is a generator."""
    size = graph.shape[0]
    graph = sp.csr_array(graph + graph.T + sp.eye(size))
    graph.eliminate_zeros()
    if rng:
        order = rng.permutation(size)
        graph = graph[order][:, order]
    lower = sp.tril(graph, format="coo")
    order = rng.permutation(lower.nnz) if rng else slice(None)
    return size, lower.row[order].astype(np.int32), lower.col[order].astype(np.int32)


def positive_definite(size, rows, cols, rng):
    matrix = np.zeros((size, size))
    matrix[rows, cols] = matrix[cols, rows] = rng.normal(size=len(rows))
    matrix += (0.1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(size)
    return matrix


def check(graph, rng, shuffle=True):
    size, rows, cols = lower_triangle(graph, rng if shuffle else None)
    factor = new_factor(analyse(size, rows, cols))
    matrix = positive_definite(size, rows, cols, rng)
    inverse, selected = np.linalg.inv(matrix), np.empty(len(rows))

    # A failure must leave nothing behind in the workspace.
    assert np.isnan(factorise(factor, np.full(len(rows), np.nan)))
    selected_inverse(factor, selected)

    assert factorise(factor, matrix[rows, cols]) == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    selected_inverse(factor, selected)
    np.testing.assert_allclose(selected, inverse[rows, cols], atol=1e-10)
    for method, b in (solve, rng.normal(size=size)), (solve_lanes, rng.normal(size=(size, LANES))):
        expected = inverse @ b
        method(factor, b)
        np.testing.assert_allclose(b, expected, atol=1e-9)


SHAPES = {
    "one": sp.eye(1),
    "diagonal": sp.eye(30),
    "blocks": blocks(1, 2, 3, 5, 13, 14, 15, 16, 17, 33),
    "tridiagonal": band(100),
    "band": band(150, 17),
    "block tridiagonal": sp.kron(band(12), np.ones((13, 13))),
    "arrow": bordered(sp.eye(300), 2),
    "wide border": bordered(sp.eye(200), 21),
    "bordered blocks": bordered(blocks(*[3] * 60), 14),
    "dense": blocks(150),
    "grid": grid(20),
    "second neighbours": grid(16) @ grid(16),
}


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("name", SHAPES)
def test_shapes_that_models_give(name, shuffle):
    check(SHAPES[name], np.random.default_rng(1), shuffle)


def test_random_patterns():
    rng = np.random.default_rng(2)
    for _ in range(150):
        size = rng.integers(2, 130)
        check(sp.csr_array(rng.random((size, size)) < 10 ** rng.uniform(-2.5, -0.5)).astype(float), rng)


@pytest.mark.parametrize("name", ["diagonal", "tridiagonal", "dense", "grid"])
def test_a_matrix_that_is_not_positive_definite_or_not_finite_gives_nan(name):
    rng = np.random.default_rng(3)
    size, rows, cols = lower_triangle(SHAPES[name], rng)
    factor, entries = (
        new_factor(analyse(size, rows, cols)),
        positive_definite(size, rows, cols, rng)[rows, cols],
    )
    assert np.isnan(factorise(factor, entries - 0.11 * (rows == cols)))
    assert np.isnan(factorise(factor, 0 * entries))
    for bad in np.nan, np.inf, -np.inf:
        for place in rng.choice(len(rows), 10):
            assert np.isnan(factorise(factor, np.where(np.arange(len(rows)) == place, bad, entries)))


@pytest.mark.parametrize("scale", [1e-250, 1.1, 1e250])
def test_the_determinant_neither_overflows_nor_underflows(scale):
    size, rows, cols = lower_triangle(band(5000))
    entries = scale * np.where(rows == cols, 2.0, -1.0)
    expected = np.log(size + 1) + size * np.log(scale)
    assert factorise(new_factor(analyse(size, rows, cols)), entries) == pytest.approx(expected, rel=1e-10)


def test_an_empty_matrix_has_determinant_one():
    nothing = np.zeros(0, np.int32)
    assert factorise(new_factor(analyse(0, nothing, nothing)), np.zeros(0)) == 0


@pytest.mark.parametrize(
    ("graph", "description"),
    [
        (sp.eye(500), "diagonal"),
        (blocks(*[13] * 50), "block diagonal (50 blocks of 13)"),
        (blocks(*[3, 2] * 100), "block diagonal (200 blocks of up to 3)"),
        (band(200), "banded (half-width 1)"),
        (sp.kron(band(300), sp.eye(4)), "banded (half-width 1)"),
        (bordered(sp.eye(500), 12), "diagonal with 12 dense rows"),
        (bordered(band(500), 1), "banded (half-width 1) with 1 dense row"),
        (blocks(50), "dense"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_structure_is_found_in_any_order_and_has_no_fill(graph, description):
    size, rows, cols = lower_triangle(graph, np.random.default_rng(4))
    analysis = analyse(size, rows, cols)
    assert (analysis.description, analysis.entries) == (description, len(rows))


def test_a_grid_fills_no_more_than_nested_dissection_would():
    analysis = analyse(*lower_triangle(grid(64), np.random.default_rng(5)))
    assert analysis.description.startswith("sparse")
    assert analysis.entries < 31 / 4 * 64**2 * np.log2(64)  # George 1973, SIAM J. Numer. Anal. 10.


@pytest.mark.parametrize(("rows", "cols"), [([0, 0, 1], [0, 1, 1]), ([0, 1], [0, 0]), ([0, 1, 2], [0, 1, 0])])
def test_a_pattern_that_is_not_a_lower_triangle_is_refused(rows, cols):
    with pytest.raises(ValueError, match="lower triangle"):
        analyse(2, np.array(rows, np.int32), np.array(cols, np.int32))
