"""The two back ends on the same seeded random models. They share the trace and nothing after it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad
from admbpy.core.backend import Constraint, Request
from admbpy.model.model_problem import problem_of

SIZE = 7
LINKS = [jnp.tanh, jnp.sin, jax.nn.softplus, jax.nn.sigmoid, jnp.arctan, lambda v: v / jnp.sqrt(1 + v**2)]
MIXES = [
    lambda v, rng: v,
    lambda v, rng: v * jnp.roll(v, int(rng.integers(1, 3))),
    lambda v, rng: v[rng.integers(0, SIZE, SIZE)],
    lambda v, rng: (rng.normal(size=(SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.2)) @ v,
    lambda v, rng: jax.lax.scan(lambda carry, item: (0.5 * jnp.tanh(carry) + item,) * 2, 0.0, v)[1],
    lambda v, rng: jnp.zeros(SIZE).at[rng.integers(0, SIZE, SIZE)].add(v),
]
OBSERVATIONS = [
    lambda mean, sd: ad.Normal(mean, sd),
    lambda mean, sd: ad.Poisson(jnp.exp(mean)),
    lambda mean, sd: ad.NegativeBinomial(jnp.exp(mean), 1 / sd),
    lambda mean, sd: ad.Binomial(9, jax.nn.sigmoid(mean)),
    lambda mean, sd: ad.LogNormal(mean, sd),
    lambda mean, sd: ad.StudentT(6.0, mean, 1 + sd),
]
PROCESSES = [
    lambda rho, sd: ad.Normal(rho, sd),
    lambda rho, sd: ad.AR1(rho, sd),
    lambda rho, sd: ad.Markov(ad.Normal(0.0, 1.0), lambda before: ad.Normal(rho * jnp.tanh(before), sd)),
]


def random_model(seed):
    class Random(ad.Model):
        y = ad.Data("t")
        level, slope = ad.Parameter(0.6), ad.Parameter(0.3)
        rho, sd = ad.Parameter(0.4, lower=-1, upper=1), ad.Parameter(0.5, lower=0)
        u = ad.RandomEffect(0.1, "t")

        def procedure(self):
            rng = np.random.default_rng(seed)
            self.process("u", PROCESSES[seed % 3](self.rho, self.sd))
            mixed = LINKS[rng.integers(6)](MIXES[seed % 6](self.u, rng))
            self.observe("y", OBSERVATIONS[rng.integers(6)](self.level + self.slope * mixed, self.sd))
            self.report("total", jnp.exp(self.level + mixed).sum())
            self.report("scaled", self.sd * self.u**2)

    y = np.random.default_rng(seed).integers(1, 5, SIZE).astype(float)
    y[seed % SIZE] = np.nan
    return problem_of(Random(y=y))


def both(problem, integrated, integration=None):
    stage = problem.stage(1, True, problem.parameters.start, problem.random.start)
    backends = [
        problem.backend(stage, Request(integrated, integration, engine=each)) for each in ("tape", "xla")
    ]
    assert [each.engine for each in backends] == ["tape", "xla"]
    return backends


def assert_same(ours, theirs):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-7)


def dense(mode):
    matrix = np.zeros((SIZE, SIZE))
    matrix[mode.rows, mode.cols] = mode.entries
    return matrix


@pytest.mark.parametrize("seed", range(6))
def test_the_laplace_approximation_and_all_that_follows_from_it(seed):
    problem = random_model(seed)
    tape, xla = backends = both(problem, np.arange(SIZE) != 2 + SIZE * (seed % 2))
    x, guess = problem.parameters.start, problem.random.start
    mode, other = (each.mode(x, guess) for each in backends)
    assert mode.found and other.found
    assert_same((mode.u, mode.mean, dense(mode)), (other.u, other.mean, dense(other)))
    # Each pattern holds every entry that is not zero, and the tape's holds no other.
    assert {*zip(mode.rows, mode.cols, strict=True)} == {*zip(*np.nonzero(dense(other)), strict=True)}

    held = Constraint(np.zeros(4), 0, 1.0, 0.3, 2.0, 10.0, 3.0)
    for job in (
        lambda each: each.evaluate(x * [[1.0], [1.1]], guess),
        lambda each: each.joint(x, guess),
        lambda each: each.outputs(x, mode.u),
        lambda each: each.sensitivities(x, mode.u)[:2],
        lambda each: each.conditional_covariance(x, mode.u, np.array([0, 5, SIZE, SIZE + 3])),
        lambda each: each.means(x, mode.u, slice(SIZE, SIZE + 3)),
        lambda each: each.constrained(held).evaluate(x[None], guess)[:2],
    ):
        assert_same(job(tape), job(xla))


@pytest.mark.parametrize("seed", [0, 6, 12])
def test_quadrature(seed):
    problem = random_model(seed)
    x, u = problem.parameters.start, problem.random.start
    assert_same(
        *(each.evaluate(x[None], u) for each in both(problem, np.ones(SIZE, bool), ad.GaussHermite(7)))
    )


@pytest.mark.parametrize("seed", [0, 4])
def test_importance_sampling_has_the_gradient_of_its_own_value(seed):
    problem = random_model(seed)
    tape, _ = both(problem, np.ones(SIZE, bool), ad.ImportanceSampling(20))
    x, u, steps = problem.parameters.start, problem.random.start, 1e-5 * np.eye(4)
    slopes = (tape.evaluate(x + steps, u)[0] - tape.evaluate(x - steps, u)[0]) / 2e-5
    np.testing.assert_allclose(tape.evaluate(x[None], u)[1][0], slopes, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_hessian_with_the_effects_held(seed):
    problem = random_model(seed + 7)
    tape, xla = both(problem, np.zeros(SIZE, bool))
    x, u = problem.parameters.start, problem.random.start
    expected = jax.hessian(xla.program.bind(xla.inputs.inputs).value)(x, u)
    assert_same(tape.hessian_rows(x, u, np.arange(4)), expected)
