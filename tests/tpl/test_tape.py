"""The tape's hand-written derivatives against JAX's own, on the same function written in JAX."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import admbpy as ad
from admbpy.xla.program import Joint

TEMPLATE = """
DATA_SECTION
PARAMETER_SECTION
  init_vector x(1,2)
  random_effects_vector u(1,5)
  sdreport_vector r(1,3)
  objective_function_value f
PROCEDURE_SECTION
  dvariable s = exp(x(1))*x(2);
  f = 3*u(1)*u(1)*s - u(2)/(2*u(1) + s) + sqrt(2*u(2) + x(2)) + log(u(3)*x(1))*atan(2*u(2));
  f += sin(2*u(4)*x(2)) - cos(3*u(4)) + mfexp(u(5)*s) + gammln(u(5) + x(1));
  f += pow(u(4), 2.5) + pow(u(5), x(2));
  f += mfexp(100*u(4))/exp(60) + mfexp(-100*u(4))*exp(60);
  if (u(1) > 5) f += sqrt(u(1) - 5)*u(3); else f += cube(u(3));
  r(1) = 2*s;
  r(2) = u(1)*u(5) - x(1);
  r(3) = 7;
"""
X, U = np.array([0.4, 0.7]), np.array([0.3, 0.9, 1.4, 0.8, 0.6])


class Reference(Joint):
    def value(self, x, u):
        s, d = jnp.exp(x[0]) * x[1], 100 * u[3] - 60
        f = 3 * u[0] ** 2 * s - u[1] / (2 * u[0] + s) + jnp.sqrt(2 * u[1] + x[1])
        f += jnp.log(u[2] * x[0]) * jnp.arctan(2 * u[1]) + jnp.sin(2 * u[3] * x[1]) - jnp.cos(3 * u[3])
        f += jnp.exp(u[4] * s) + gammaln(u[4] + x[0]) + u[3] ** 2.5 + u[4] ** x[1]
        return f + (1 + 2 * d) / (1 + d) + (1 + d) / (1 + 2 * d) + u[2] ** 3

    def reports(self, x, u):
        return jnp.array([2 * jnp.exp(x[0]) * x[1], u[0] * u[4] - x[0], 7.0])


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    path = tmp_path_factory.mktemp("tape") / "model.tpl"
    path.write_text(TEMPLATE)
    problem = ad.load_tpl(path).problem
    # Recorded on the other side of the branch from where it is used.
    return problem, problem.reporting(problem.stage(1, True, X + 1, U + 6), X + 1, U + 6)


def everything(joint, x, u, dx, du):
    return {
        "gradient": joint.value_and_gradient(x, u),
        "hessian": joint.hessian_products(x, u, dx, du),
        "inner": joint.inner(x)(u, du[:3]),
        "laplace": joint.laplace_gradient(x, u, du, du[::-1]),
        "tangents": joint.report_tangents(x, u, dx, du),
        "pullbacks": joint.report_pullbacks(x, u, du[:, :3]),
        "by jax": jax.grad(lambda x: joint.value(x, u) + joint.reports(x, u)[0])(x),
    }


@pytest.fixture(scope="module")
def arguments():
    rng = np.random.default_rng(0)
    return X, U, rng.normal(size=(35, 2)), rng.normal(size=(35, 5))  # More rows than go in one group.


@pytest.fixture(scope="module")
def program(recorded, arguments):
    _, stage = recorded
    function = jax.jit(lambda inputs, *rest: everything(stage.program.bind(inputs), *rest))
    return function.lower(stage.inputs, *arguments).compile()


def test_derivatives_to_third_order(recorded, program, arguments):
    found = program(recorded[1].inputs, *arguments)
    expected = jax.jit(lambda *rest: everything(Reference(), *rest))(*arguments)
    for name in expected:
        for ours, theirs in zip(jax.tree.leaves(found[name]), jax.tree.leaves(expected[name]), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10, err_msg=name)


def test_no_loop_over_the_tape_copies_its_buffer(recorded, program):
    """Such a copy changes no result, but makes the time quadratic in the length of the tape."""
    capacity = len(recorded[1].inputs.objective.links)
    bodies = [
        part
        for part in program.as_text().split("\n\n")
        if " while(" not in part and "_small_call" not in part
    ]
    copies = [line for part in bodies for line in re.findall(rf"f64\[{capacity},\d+\]\S* copy\(.*", part)]
    assert len(bodies) > 10
    assert copies == []


def test_sparsity_covers_both_arms_and_no_more(recorded):
    problem, stage = recorded
    expected = np.eye(5, dtype=bool)
    for i, j in [(0, 1), (1, 2), (0, 2)]:
        expected[i, j] = expected[j, i] = True
    np.testing.assert_array_equal(problem.hessian_pattern(stage).toarray(), expected)
    np.testing.assert_array_equal(
        problem.report_pattern(stage).toarray(), [[0] * 5, [1, 0, 0, 0, 1], [0] * 5]
    )
