"""A template's derivatives against JAX's own, on the same function written in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import admbpy as ad
from admbpy.core.backend import Request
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


def test_derivatives_and_reports(recorded):
    problem, stage = recorded
    backend, reference = problem.backend(stage, Request(np.zeros(5, bool))), Reference()
    value, gradient = backend.joint(X, U)
    expected = reference.value_and_gradient(X, U)
    np.testing.assert_allclose([value, *gradient], np.hstack(expected), rtol=1e-9)
    hessian = jax.hessian(reference.value)(X, U)
    np.testing.assert_allclose(backend.hessian_rows(X, U, np.arange(2)), hessian, rtol=1e-9)
    np.testing.assert_allclose(backend.outputs(X, U).reports, reference.reports(X, U), rtol=1e-12)
    np.testing.assert_allclose(
        backend.sensitivities(X, U).gradients[5:], jax.jacobian(reference.reports)(X, U)
    )


def test_sparsity_covers_both_arms_and_no_more(recorded):
    problem, stage = recorded
    mode = problem.backend(stage, Request(np.ones(5, bool))).mode(X, U)
    below = {(i, j) for i, j in zip(mode.rows, mode.cols, strict=True) if i != j}
    assert below == {(1, 0), (2, 1), (2, 0)}
