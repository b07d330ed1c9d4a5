"""The compiled search on functions whose behaviour is known."""

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.xla import bfgs


def descend(function, start, steepest=np.inf):
    ones = np.ones(len(start))
    settings = bfgs.Settings(
        -np.inf * ones, np.inf * ones, ones > 0, ones < 0, ones, 1e-17, 1e-13, 500, steepest
    )

    def evaluate(x, memory):
        return *jax.value_and_grad(function)(x), memory

    return jax.jit(lambda x: bfgs.minimise(evaluate, x, None, jnp.eye(len(x)), settings))(np.array(start))


def test_a_fall_without_limit_ends_at_the_steepest_slope_allowed():
    end = descend(lambda x: jnp.log(1 - x[0]), [0.3], steepest=100.0)
    assert end.status == bfgs.STALLED and 1 - 1e-2 < end.x[0] < 1 - 1e-6


def test_noise_in_the_value_does_not_hide_the_optimum_from_an_exact_gradient():
    def function(x):
        noise = jax.lax.stop_gradient(1e-8 * jnp.sin(1e12 * x.sum()))
        return 4000 + jnp.sum(np.array([1, 30, 900]) * jnp.cosh(x - 1)) + noise

    end = descend(function, [0.0, 0.0, 0.0])
    assert end.status == bfgs.CONVERGED
    np.testing.assert_allclose(end.x, 1, atol=1e-6)
