"""Every lowered operation, and random models made from them, against JAX's own values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from admbpy.graph import jax_internals
from admbpy.graph.graph import Graph
from admbpy.tape import derivatives
from admbpy.tape.linear import Jacobian, unit_directions
from admbpy.tape.lowering import algebra, elementwise, movement
from admbpy.tape.lowering.lowering import Lowering
from admbpy.tape.lowering.taped import Taped, nodes_of
from admbpy.tape.passes import INNER, OUTER, backward
from admbpy.tape.program import Program
from admbpy.tape.tape import NoTapeForm, Tape, ids
from admbpy.xla.linalg.fronts import roots

SIZE = 6
INDEX = np.array([4, 0, 4, 2])
AWKWARD = np.array([np.nan, np.inf, -np.inf, 0.0, 1.0, -1.0, 0.5, 2.5, -2.5, 1e-200, 700.0])


def definite(x):
    m = x.reshape(3, 2)
    return m @ m.T + jnp.diag(1 + x[:3] ** 2)


@jax.custom_jvp
def wrong_on_purpose(x):
    return jnp.sin(x)


wrong_on_purpose.defjvp(lambda x, dx: (wrong_on_purpose(x[0]), x[0] ** 3 * dx[0]))


@jax.custom_jvp
def unsigned(x):
    """The cube of the absolute value, by clearing the sign's bit."""
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, np.int64) & (2**63 - 1), float) ** 3


unsigned.defjvp(lambda x, dx: (unsigned(x[0]), 3 * unsigned(x[0]) / x[0] * dx[0]))


def cube_root(a):
    def newton(f, guess):
        return lax.while_loop(lambda y: jnp.abs(f(y)) > 1e-15, lambda y: y - f(y) / (3 * y**2), guess)

    return lax.custom_root(lambda y: y**3 - a, 1.0, newton, lambda g, y: y / g(1.0))


def recursion(x, reverse=False):
    def step(carry, item):
        return carry * jnp.cos(item) + x[:2], carry.sum() * item

    last, each = lax.scan(step, x[2:4], x, reverse=reverse)
    return jnp.append(last, each)


UNARY = {
    name: getattr(lax, name)
    for name in (
        "exp exp2 log sqrt rsqrt cbrt abs log1p expm1 sin cos tan asin acos atan sinh cosh tanh asinh atanh"
        " erf erfc erf_inv lgamma digamma logistic floor ceil sign square neg round stop_gradient"
    ).split()
} | {
    "acosh": lambda x: lax.acosh(1 + x),
    "round to even": jnp.round,
    "cube": lambda x: x**3,
    "inverse square": lambda x: x**-2,
    "trigamma": lambda x: special.polygamma(1, x),
    "is_finite": lambda x: jnp.isfinite(x) * 1.0,
    "truth": lambda x: x.astype(bool) * 1.0,
    "softplus": jax.nn.softplus,
    "log_ndtr": special.log_ndtr,
    "ndtr": special.ndtr,
    "ndtri": special.ndtri,
    "log2": jnp.log2,
}
BINARY = {
    name: getattr(lax, name) for name in ("add", "sub", "mul", "div", "pow", "max", "min", "atan2", "rem")
} | {
    "comparisons": lambda a, b: (
        (a < b) + 2.0 * (a <= b) + 4 * (a > b) + 8 * (a >= b) + 16 * (a == b) + 32 * (a != b)
    ),
    "logic": lambda a, b: ((a > 0) & (b > 0)) + 2.0 * ((a > 0) | (b > 0)) + 4 * ((a > 0) ^ ~(b > 0)),
    "where": lambda a, b: jnp.where(a > b, a * a, b),
    "clamp": lambda a, b: lax.clamp(b, a, 1.0),
    "xlogy": special.xlogy,
    "logaddexp": jnp.logaddexp,
}
if hasattr(lax, "fmuladd"):
    UNARY["one minus square"] = lax.one_minus_square
    BINARY["fmuladd"] = lambda a, b: lax.fmuladd(a, b, a)
ARRAYS = {
    "reductions": lambda x: jnp.stack([x.sum(), x.prod(), x.max(), x.min(), special.logsumexp(x)]),
    "along axes": lambda x: x.reshape(3, 2).sum(0) * x.reshape(2, 3).max(1),
    "any and all": lambda x: x * (x > 0.5).any() + (x > 0.1).all(),
    "positions": lambda x: x[jnp.argmax(x)] * x[jnp.argmin(x)] + jnp.argmax(x),
    "cumulative": lambda x: jnp.cumsum(x) + jnp.cumprod(x) + lax.cummax(x) + lax.cummin(x, reverse=True),
    "moves": lambda x: jnp.pad(jnp.tile(x.reshape(2, 3).T[::-1], 2), 1)[1:, ::2].ravel() ** 2,
    "joins": lambda x: jnp.stack([*jnp.split(x, 2), jnp.stack(jnp.unstack(x)[:3])]).prod(0),
    "gather": lambda x: x[INDEX] * x.reshape(3, 2)[INDEX % 3, INDEX % 2],
    "fill": lambda x: x.at[INDEX + 2].get(mode="fill", fill_value=3.0) ** 2,
    "scatter": lambda x: (
        x.at[INDEX]
        .add(x[:4] ** 2)
        .at[INDEX[1:]]
        .multiply(x[1:4], unique_indices=True)
        .at[INDEX[1:]]
        .set(x[3:])
    ),
    "subtract": lambda x: x.at[INDEX].subtract(x[:4] ** 2) * x,
    "windows": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (3,), (2,)) ** 2, (1,)),
    "index from parameters": lambda x: x[(5 * x[:2]).astype(int) // 2] ** 2 + (7 * x[2]).astype(int) % 3,
    "interpolation": lambda x: jnp.interp(x[:2], jnp.linspace(0, 1, 4), x[2:] ** 2),
    "products": lambda x: jnp.einsum("bi,bj->bij", x.reshape(2, 3), x.reshape(2, 3)).ravel() * (x @ x),
    "cholesky": lambda x: jnp.linalg.cholesky(definite(x)).ravel(),
    "roots": lambda x: roots(definite(x)[None]).ravel(),
    "triangular": lambda x: linalg.solve_triangular(definite(x), x[:3], trans=1),
    "solve": lambda x: jnp.linalg.solve(definite(x)[::-1], x[:3]),
    "determinant": lambda x: jnp.linalg.slogdet(jnp.outer(x[:4], x[2:]) + jnp.eye(4)[::-1])[1],
    "scan": recursion,
    "scan backwards": lambda x: recursion(x, True),
    "counted loop": lambda x: lax.fori_loop(0, 5, lambda k, y: y.at[k + 1].add(y[k] ** 2), x),
    "cond": lambda x: lax.cond(x[0] > 0.5, lambda y: jnp.sqrt(y[0] - 0.5) * y, lambda y: y**2, x),
    "switch": lambda x: lax.switch((3 * x[0]).astype(int), [jnp.sin, jnp.cos, jnp.exp], x),
    "custom rule": lambda x: wrong_on_purpose(x * x[0]),
    "implicit root": lambda x: cube_root(1 + x[0] * x[1]),
    "polynomial": lambda x: jnp.polyval(x[:4], x[3:]),
    "on bits": lambda x: recursion(unsigned(x - 0.5) * x[0]) + lax.map(unsigned, x - 0.4).sum(),
    "gradient inside": lambda x: jax.grad(lambda y: jnp.sum(jnp.sin(y) * y[::-1]))(x),
    "incomplete": lambda x: (
        special.gammainc(2.5, x) + special.gammaincc(0.7, x) + special.betainc(2.0, 3.5, x)
    ),
    "checkpoint": jax.checkpoint(lambda x: jnp.tanh(x) * x[0]),
}


@pytest.fixture(autouse=True, scope="module")
def _in_64_bits():
    jax_internals.use_64_bits()


def lowered(function, size):
    tape = Tape()
    x = Taped(tape, tape.add_inputs(size))
    graph = Graph.of(jax.make_jaxpr(lambda x: jnp.ravel(function(x)))(np.zeros(size)))
    with np.errstate(all="ignore"):
        return tape, ids(nodes_of(tape, Lowering(tape, 3).run(graph, [x])[0]))


def on_tape(function, x, weights):
    """The value, gradient and Hessian, that Hessian again by lanes, and the gradient of `weights` times it."""
    tape, (value,) = lowered(function, len(x))
    slopes = derivatives.gradient(tape, value, tape.inputs)
    rows, cols, entries = derivatives.sparse_hessian(tape, slopes, tape.inputs)
    program = Program(tape, np.full(len(x), INNER), tape.inputs, [[value], slopes, entries])
    values, hessian, by_lanes = program.run(x), np.zeros((len(x),) * 2), np.zeros((len(x),) * 2)
    hessian[rows, cols] = hessian[cols, rows] = values[program.groups[2]]
    jacobian = Jacobian(program, program.groups[1], ids(np.arange(len(x))))
    for axes, directions in unit_directions(np.arange(len(x)), len(x)):
        by_lanes[:, axes] = jacobian.push(jacobian.at(values), directions)[:, : axes.stop - axes.start]
    adjoints = np.zeros(len(values))
    np.add.at(adjoints, program.groups[2], (weights + weights.T - np.diag(weights.diagonal()))[rows, cols])
    backward(program.code, values, adjoints, program.last, OUTER, 0)
    return values[program.groups[0][0]], values[program.groups[1]], hessian, by_lanes, adjoints[: len(x)]


def compare(function, seed, points=2):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(SIZE, SIZE))

    def scalar(x):
        y = jnp.ravel(function(x))
        return jnp.sum(np.cos(np.arange(len(y))) * y) + jnp.sin(y[0] * x[1])

    @jax.jit
    def by_jax(x):
        hessian, pull = jax.vjp(jax.hessian(scalar), x)
        return scalar(x), jax.grad(scalar)(x), hessian, hessian, pull(weights)[0]

    for x in rng.uniform(0.1, 0.9, (points, SIZE)):
        for ours, theirs in zip(on_tape(scalar, x, weights), by_jax(x), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9 * max(1, np.abs(theirs).max()))


@pytest.mark.parametrize("names", np.array_split(list(UNARY), 6), ids=lambda names: names[0])
def test_functions_of_one_number_to_third_derivatives(names):
    compare(lambda x: sum(UNARY[name](x[k % SIZE] * x[0]) for k, name in enumerate(names)), 1)


def test_functions_of_two_numbers_to_third_derivatives():
    compare(lambda x: jnp.stack([function(x[0] * x[2], x[1]) for function in BINARY.values()]), 2, points=4)


@pytest.mark.parametrize("name", ARRAYS)
def test_operations_on_arrays_to_third_derivatives(name):
    compare(ARRAYS[name], 3)


def values_and_slopes(function, points):
    """At each row of `points`, on the tape and by JAX."""
    tape, (value,) = lowered(lambda x: function(*x), points.shape[1])
    slopes = derivatives.gradient(tape, value, tape.inputs)
    program = Program(tape, np.full(points.shape[1], INNER), tape.inputs, [[value, *slopes]])
    ours = np.array([program.run(point)[program.groups[0]] for point in points])
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda x: function(*x))))
    return ours, np.column_stack(both(points))


@pytest.mark.parametrize("name", UNARY | BINARY)
def test_values_at_nan_infinity_and_ties_and_slopes_where_jax_has_one(name):
    pairs = np.stack(np.meshgrid(AWKWARD, AWKWARD), -1).reshape(-1, 2)
    points = AWKWARD[:, None] if name in UNARY else pairs
    ours, theirs = values_and_slopes((UNARY | BINARY)[name], points)
    if name == "digamma":
        # It has a pole at 0, where JAX has NaN or minus infinity according to its release.
        theirs[AWKWARD == 0, 0] = np.nan
    if name == "trigamma":
        # Its limit at infinity is 0, and it has none at minus infinity. JAX has NaN and infinity.
        theirs[np.inf == AWKWARD, 0], theirs[-np.inf == AWKWARD, 0] = 0.0, np.nan
    np.testing.assert_allclose(ours[:, 0], theirs[:, 0], rtol=1e-11, atol=1e-15)
    ordinary = np.isfinite(theirs).all(1) & np.isfinite(points).all(1) & (points != 1e-200).all(1)
    np.testing.assert_allclose(ours[ordinary], theirs[ordinary], rtol=1e-10, atol=1e-15)


def test_tied_extremes_share_the_derivative_and_a_discarded_nan_spoils_it_as_in_jax():
    ties = np.array([[1.0, 1.0, 0.0], [2.0, 2.0, 2.0], [0.0, -1.0, -1.0]])
    ours, theirs = values_and_slopes(lambda *x: jnp.max(jnp.array(x)) + 3 * jnp.min(jnp.array(x)), ties)
    np.testing.assert_allclose(ours, theirs)
    ours, theirs = values_and_slopes(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0.0), np.array([[-1.0], [4.0]]))
    np.testing.assert_array_equal(ours, theirs)
    assert np.isnan(ours[0, 1])


def random_function(seed):
    """Operations on arrays and on their elements in turn, squeezed back into the domain of all."""
    rng = np.random.default_rng(seed)
    smooth = [
        name for name in ARRAYS if name not in ("implicit root", "incomplete", "solve", "interpolation")
    ]
    steps = [(rng.choice(smooth), rng.choice(list(UNARY)), rng.choice(list(BINARY))) for _ in range(2)]

    def function(x):
        for array, unary, binary in steps:
            y = BINARY[binary](0.5 + 0.4 * jnp.sin(jnp.resize(ARRAYS[array](x), SIZE)), x[::-1])
            x = 0.5 + 0.4 * jnp.sin(y + UNARY[unary](x))
        return x

    return function


@pytest.mark.parametrize("seed", range(6))
def test_random_compositions(seed):
    compare(random_function(seed), seed)


def test_every_rule_is_tested():
    def primitives(function, *operands):
        equations = jax.make_jaxpr(function)(*operands).eqns
        return {each.primitive.name for each in jax_internals.walk(equations)}

    seen = {"copy", "le_to", "lt_to"}  # JAX's versions differ in whether they write these.
    seen |= set() if hasattr(lax, "fmuladd") else {"fmuladd", "log2", "one_minus_square", "polynomial"}
    seen = seen.union(*(primitives(function, 0.5) for function in UNARY.values()))
    seen = seen.union(*(primitives(function, 0.5, 0.5) for function in BINARY.values()))
    seen = seen.union(*(primitives(function, np.ones(SIZE)) for function in ARRAYS.values()))
    refused = {"scatter-min", "scatter-max"}
    assert {*elementwise.RULES, *algebra.RULES, *movement.MOVES, *movement.INDEXED} - refused - seen == set()


@pytest.mark.parametrize(
    ("function", "reason"),
    [(lambda x: jnp.fft.fft(x).real, "JAX's `fft`|complex"), (lambda x: x.astype("float32") * 2, "float32")],
)
def test_what_has_no_tape_form_says_why(function, reason):
    with pytest.raises(NoTapeForm, match=reason):
        lowered(function, SIZE)
