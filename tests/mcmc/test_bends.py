"""A posterior with a long curved tail, whose quantiles are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import admbpy as ad
from admbpy.inference.mcmc import bends
from admbpy.results.result import record_of


class Hook(ad.Model):
    """asinh(a) is normal, and b follows a curve in it."""

    a, b = ad.Parameter(0.5), ad.Parameter(0.0)

    def procedure(self):
        normal = jnp.arcsinh(self.a)
        self.add_nll("a", (normal - 1) ** 2 / 2 + jnp.log1p(self.a**2) / 2)
        self.add_nll("b", (self.b - jnp.sqrt(1 + self.a**2)) ** 2 / 2)


@pytest.mark.filterwarnings("ignore:.*R-hat")
def test_a_long_tail_is_sampled_to_its_end_and_the_chains_can_go_on(tmp_path):
    fit = Hook().fit()
    posterior = fit.sample(2500, seed=1)
    assert posterior.converged and len(record_of(posterior).chains.state.bends)
    a, b = posterior.values("a").ravel(), posterior.values("b").ravel()
    shares = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    assert_allclose(np.quantile(np.arcsinh(a), shares), 1 + stats.norm.ppf(shares), atol=0.15)
    assert_allclose(np.quantile(b - np.hypot(1, a), shares), stats.norm.ppf(shares), atol=0.15)
    fit.sample(20, seed=1, start={"a": 30.0, "b": 30.0}).save(tmp_path / "short.zip")
    longer = ad.load(tmp_path / "short.zip").extend(10, fit=fit)
    assert_array_equal(longer.values("a"), fit.sample(30, seed=1, start={"a": 30.0, "b": 30.0}).values("a"))


def test_a_bend_has_the_jacobian_gradient_and_inverse_that_it_claims():
    knots = bends.KNOTS
    curve = np.array([[1.0, 0.0], [1.0, 0.5], *np.column_stack([np.sinh(knots), knots**2])])

    def moved(w):
        w = np.array(w)
        return w, bends.bend(curve, 2, float(curve[0] @ w), w)

    def log_density(w):
        end, log_jacobian = moved(w)
        return log_jacobian - end @ end / 2

    for w in np.array([[0.3, 1.0], [-2.1, 0.4], [5.2, -1.0]]):
        steps = 1e-6 * np.eye(2)
        jacobian = np.array([moved(w + step)[0] - moved(w - step)[0] for step in steps]) / 2e-6
        assert_allclose(moved(w)[1], np.log(np.linalg.det(jacobian)), atol=1e-6)
        gradient = -moved(w)[0]
        bends.bend_back(curve, 2, w[0], gradient)
        assert_allclose(
            gradient, [(log_density(w + step) - log_density(w - step)) / 2e-6 for step in steps], rtol=1e-5
        )
        assert_allclose(bends.undone(curve, moved(w)[0]), w, atol=1e-10)
