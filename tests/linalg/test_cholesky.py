"""Every kind of factorisation against NumPy's dense algebra."""

import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import Delaunay

from admbpy.core.errors import ModelError
from admbpy.xla.linalg import costs, plan_cholesky, sparse_logdet

# The matrices have condition numbers below 1,000, so this leaves two digits for rounding.
TOLERANCE = {"rtol": 1e-10, "atol": 1e-11}
# Compiling is nearly all that these tests cost, and LLVM's optimisations are not what they test.
QUICK = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICK["xla_cpu_use_fusion_emitters"] = False


def band(size, half_width=1):
    offsets = range(-half_width, half_width + 1)
    return sp.diags([1.0] * len(offsets), offsets, shape=(size, size))


def groups(*widths):
    return sp.block_diag([sp.coo_array(np.ones((width, width))) for width in widths])


def grid(height, width):
    return sp.kron(band(height), band(width), format="csr")


def series(length, width):
    return sp.kronsum(np.ones((width, width)), band(length))


def with_dense_rows(graph, rows):
    return sp.bmat([[graph, None], [np.ones((rows, graph.shape[0])), np.ones((rows, rows))]])


def mesh(size):
    triangles = Delaunay(np.random.default_rng(0).random((size, 2))).simplices
    owners = np.repeat(np.arange(len(triangles)), 3)
    corners = sp.csr_array((np.ones(triangles.size), (owners, triangles.ravel())))
    ring = corners.T @ corners
    return ring @ ring


def crossed(first, second, records):
    rng = np.random.default_rng(0)
    pairs = (rng.integers(first, size=records), first + rng.integers(second, size=records))
    return sp.coo_array((np.ones(records), pairs), shape=(first + second, first + second))


def entries(graph, seed=None):
    """The size and lower triangle of a graph; with a seed, variables and entries are both shuffled."""
    size = graph.shape[0]
    lower = sp.tril(graph + graph.T + sp.eye(size), format="csr")
    rows, cols = lower.nonzero()
    if seed is None:
        return size, rows, cols
    rng = np.random.default_rng(seed)
    names, order = rng.permutation(size), rng.permutation(len(rows))
    rows, cols = names[rows[order]], names[cols[order]]
    return size, np.maximum(rows, cols), np.minimum(rows, cols)


def to_dense(size, rows, cols, values):
    matrix = np.zeros((size, size))
    matrix[rows, cols] = matrix[cols, rows] = values
    return matrix


def positive_definite(size, rows, cols, rng):
    values = rng.normal(size=len(rows))
    smallest = np.linalg.eigvalsh(to_dense(size, rows, cols, values))[0]
    return values + (rows == cols) * (0.2 - smallest)


@pytest.fixture
def deep_trees(monkeypatch):
    """Make levels cheap, so that a small graph is dissected as deeply as a large one."""
    monkeypatch.setattr(costs, "LEVEL_STAGE", 30_000.0)
    monkeypatch.setattr(costs, "NARROW_BATCH", 4)


def everything(plan):
    def run(tables, values, b):
        factor = plan.factor(tables, values)
        return (
            plan.logdet(factor),
            plan.solve(tables, factor, b),
            plan.selected_inverse(tables, factor),
            plan.colour_noise(tables, factor, b),
            plan.colour_noise_transpose(tables, factor, b),
        )

    return run


# Name: graph, seed of the shuffle, forced kind, and a part of the method's name that must be in the key.
CASES = {
    "one variable": (groups(1), None, None, "Diagonal"),
    "diagonal": (sp.eye(7), 1, None, "Diagonal"),
    "uneven blocks": (groups(3, 1, 2, 5, 3), 2, None, "NarrowBlocks"),
    "very uneven blocks": (groups(*[1] * 30, 30, 29), 3, None, "DirectSum"),
    "tridiagonal": (band(40), None, None, "NarrowBand(half_width=1)"),
    "two series": (sp.block_diag([series(12, 3), band(20, 2)]), 4, "banded", "NarrowBand"),
    "wide band": (grid(7, 5), 5, "block tridiagonal", "BlockTridiagonal"),
    "band with border": (with_dense_rows(band(50, 2), 3), 6, None, "Bordered(core=NarrowBand"),
    "blocks with wide border": (with_dense_rows(groups(*[2, 3] * 20), 26), 7, "bordered", "WideBlocks"),
    "mesh and islands": (sp.block_diag([mesh(260), band(30), sp.eye(9)]), 8, "sparse", "Multifrontal"),
    "band beside blocks": (sp.block_diag([band(60), groups(12, 12)]), 10, None, "DirectSum"),
    "dense": (groups(30), 9, None, "WideBlocks"),
}


@pytest.mark.parametrize("name", CASES)
def test_every_method_matches_dense_algebra(name, deep_trees):
    graph, seed, kind, method = CASES[name]
    size, rows, cols = entries(graph, seed)
    plan = plan_cholesky(size, rows, cols, kind=kind)
    assert method in repr(plan.key)
    assert kind != "sparse" or len(plan.tables["method"]) >= 3
    over_vectors = jax.vmap(everything(plan), (None, None, 0), (None, 0, None, 0, 0))
    run = jax.jit(over_vectors, compiler_options=QUICK)
    rng = np.random.default_rng(0)
    for _ in range(3):
        values = positive_definite(size, rows, cols, rng)
        matrix = to_dense(size, rows, cols, values)
        inverse = np.linalg.inv(matrix)
        logdet, solved, selected, coloured, transposed = map(
            np.asarray, run(plan.tables, values, np.eye(size))
        )
        np.testing.assert_allclose(logdet, np.linalg.slogdet(matrix)[1], **TOLERANCE)
        np.testing.assert_allclose(solved, inverse, **TOLERANCE)
        np.testing.assert_allclose(selected, inverse[rows, cols], **TOLERANCE)
        np.testing.assert_allclose(coloured.T @ coloured, inverse, **TOLERANCE)
        np.testing.assert_allclose(transposed, coloured.T, **TOLERANCE)

    # One eigenvalue just below zero; all negative (the determinant may be positive); singular; unusable.
    unusable = [np.where(np.arange(len(rows)) == len(rows) // 2, bad, values) for bad in (np.nan, np.inf)]
    for bad in [values - 0.201 * (rows == cols), -values, 0 * values, *unusable]:
        assert not np.isfinite(np.asarray(run(plan.tables, bad, np.eye(size))[0]))


@pytest.mark.parametrize(
    ("graph", "kind"),
    [
        (with_dense_rows(band(50, 2), 3), "bordered"),  # a narrow band and a narrow block
        (grid(5, 4), "block tridiagonal"),
        (grid(20, 15), "sparse"),
    ],
    ids=["bordered", "block tridiagonal", "sparse"],
)
def test_forward_derivatives_inside_a_loop(graph, kind, deep_trees):
    size, rows, cols = entries(graph)
    plan = plan_cholesky(size, rows, cols, kind=kind)
    assert kind != "sparse" or len(plan.tables["method"]) >= 3
    rng = np.random.default_rng(1)
    values, change = positive_definite(size, rows, cols, rng), rng.normal(size=len(rows))
    b = rng.normal(size=size)

    def looped(tables, values):
        def step(state):
            return state[0] + 1, everything(plan)(tables, values, state[1][1])[:3]

        return jax.lax.while_loop(lambda state: state[0] < 2, step, (0, (0.0, b, values)))[1]

    def derivatives(tables, values, change):
        return jax.jvp(lambda values: looped(tables, values), (values,), (change,))[1]

    logdet, solved, selected = jax.jit(derivatives, compiler_options=QUICK)(plan.tables, values, change)
    inverse = np.linalg.inv(to_dense(size, rows, cols, values))
    direction = to_dense(size, rows, cols, change)
    slope = -inverse @ direction @ inverse
    np.testing.assert_allclose(logdet, np.trace(inverse @ direction), **TOLERANCE)
    np.testing.assert_allclose(solved, (slope @ inverse + inverse @ slope) @ b, **TOLERANCE)
    np.testing.assert_allclose(selected, slope[rows, cols], **TOLERANCE)


@pytest.mark.parametrize("kind", ["banded", "block tridiagonal"])
def test_sparse_logdet_has_two_derivatives_in_either_mode(kind):
    size, rows, cols = entries(band(30, 2), 2)
    plan = plan_cholesky(size, rows, cols, kind=kind)
    rng = np.random.default_rng(2)
    basis = np.array([positive_definite(size, rows, cols, rng) for _ in range(2)])

    def logdet(weights):
        return sparse_logdet(plan, weights @ basis)

    def derivatives(weights):
        gradient = jax.grad(logdet)
        return (
            logdet(weights),
            gradient(weights),
            jax.jacfwd(gradient)(weights),
            jax.jacrev(gradient)(weights),
        )

    weights = np.array([0.7, 1.3])
    value, gradient, *hessians = jax.jit(derivatives, compiler_options=QUICK)(weights)
    matrix = to_dense(size, rows, cols, weights @ basis)
    ratios = [np.linalg.solve(matrix, to_dense(size, rows, cols, values)) for values in basis]
    np.testing.assert_allclose(value, np.linalg.slogdet(matrix)[1], **TOLERANCE)
    np.testing.assert_allclose(gradient, [np.trace(ratio) for ratio in ratios], **TOLERANCE)
    for hessian in hessians:
        np.testing.assert_allclose(hessian, [[-np.trace(a @ b) for a in ratios] for b in ratios], **TOLERANCE)


def test_one_program_serves_every_plan_with_its_key():
    patterns = [entries(band(60), seed) for seed in (1, 2)]
    first, second = (plan_cholesky(*pattern) for pattern in patterns)
    assert first.key == second.key
    assert first.key != plan_cholesky(*entries(band(60))).key
    size, rows, cols = patterns[1]
    rng = np.random.default_rng(3)
    batch = np.array([positive_definite(size, rows, cols, rng) for _ in range(2)])
    run = jax.jit(jax.vmap(everything(first), (None, 0, None)), compiler_options=QUICK)
    _, solved, selected, _, _ = map(np.asarray, run(second.tables, batch, np.ones(size)))
    inverses = np.linalg.inv([to_dense(size, rows, cols, values) for values in batch])
    np.testing.assert_allclose(solved, inverses.sum(2), **TOLERANCE)
    np.testing.assert_allclose(selected, inverses[:, rows, cols], **TOLERANCE)


@pytest.mark.parametrize("name", ["band with border", "wide band", "mesh and islands"])
def test_lowers_for_cuda_without_scatters_or_callbacks(name, deep_trees):
    graph, seed, kind, _ = CASES[name]
    plan = plan_cholesky(*entries(graph, seed), kind=kind)
    traced = jax.jit(everything(plan)).trace(plan.tables, np.ones(plan.nnz), np.ones(plan.size))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not any(word in text for word in ("stablehlo.scatter", "callback", "lapack"))


@pytest.mark.parametrize("seed", [None, 1], ids=["ordered", "shuffled"])
@pytest.mark.parametrize(
    ("graph", "description"),
    [
        (sp.eye(5000), "diagonal"),
        (groups(*[13] * 50), "block diagonal (50 blocks of 13)"),
        (groups(*[3, 2] * 100), "block diagonal (200 blocks of up to 3)"),
        (band(200), "banded (half-width 1)"),
        (band(100_000), "banded (half-width 1)"),
        (sp.kron(band(300), sp.eye(40)), "banded (half-width 1)"),
        (series(945, 3), "banded (half-width 3)"),
        (with_dense_rows(band(500, 2), 5), "banded (half-width 2) with 5 dense rows"),
        (crossed(1000, 12, 4000), "diagonal with 12 dense rows"),
        (groups(50), "dense"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_structure_is_found_in_any_order(graph, description, seed):
    assert plan_cholesky(*entries(graph, seed)).description == description


@pytest.mark.parametrize("graph", [grid(100, 100), mesh(2000)], ids=["grid", "mesh"])
def test_grids_and_meshes_are_dissected(graph):
    plan = plan_cholesky(*entries(graph))
    assert plan.kind == "sparse"
    assert 3 * plan.flops < plan_cholesky(*entries(graph), kind="block tridiagonal").flops


def test_a_mesh_is_dissected_without_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    size, rows, cols = entries(mesh(3000), seed=1)
    plan = plan_cholesky(size, rows, cols)
    assert plan.kind == "sparse"
    assert 3 * plan.flops < plan_cholesky(size, rows, cols, kind="block tridiagonal").flops


def test_lapack_is_never_batched_on_a_cpu():
    # Batched calls that run at the same time can hang jaxlib 0.10.
    plan = plan_cholesky(*entries(groups(30, 30, 30)))
    run = jax.jit(jax.vmap(everything(plan), (None, 0, None)))
    traced = run.trace(plan.tables, np.ones((2, plan.nnz)), np.ones(plan.size))
    calls = [
        line for line in traced.lower(lowering_platforms=("cpu",)).as_text().splitlines() if "@lapack" in line
    ]
    assert calls
    assert all("(tensor<30x30xf64>" in call for call in calls)


def test_a_matrix_too_large_to_index_is_refused():
    with pytest.raises(ModelError, match="20 GB"):
        plan_cholesky(*entries(sp.eye(50_000)), kind="dense")


def test_blocks_list_the_independent_groups():
    plan = plan_cholesky(4, [0, 1, 2, 3, 3], [0, 1, 2, 3, 1])
    assert plan.blocks.tolist() == [[0, -1], [1, 3], [2, -1]]
    assert plan_cholesky(2, [1, 0], [1, 0]).blocks.tolist() == [[0], [1]]
    assert plan_cholesky(*entries(band(50))).blocks is None


def test_a_diagonal_in_order_needs_no_tables():
    assert jax.tree.leaves(plan_cholesky(*entries(sp.eye(5))).tables) == []


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ((0, [], []), None, "at least one row"),
        ((2, [0, 1], [0]), None, "one length"),
        ((2, [0.0, 1.0], [0.0, 1.0]), None, "integer"),
        ((2, [0, 1, 0], [0, 1, 1]), None, r"\(0, 1\) is not in the lower triangle"),
        ((2, [1, 2], [1, 2]), None, r"\(2, 2\) is not in the lower triangle"),
        ((2, [0, 1, 1], [0, 1, 1]), None, r"\(1, 1\) .* given twice"),
        ((2, [0, 1], [0, 0]), None, r"no entry at \(1, 1\)"),
        ((2, [0, 1, 1], [0, 1, 0]), "diagonal", "off the diagonal"),
        ((1, [0], [0]), "skyline", "no factorisation called 'skyline'"),
    ],
)
def test_bad_patterns_are_refused(arguments, kind, message):
    with pytest.raises(ModelError, match=message):
        plan_cholesky(*arguments, kind=kind)


def test_a_wrong_number_of_values_is_refused():
    plan = plan_cholesky(*entries(band(4)))
    with pytest.raises(ModelError, match=r"7 entries.*\(6,\)"):
        plan.factor(plan.tables, np.ones(6))
