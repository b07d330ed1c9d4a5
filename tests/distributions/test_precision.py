"""A GMRF's density by each route to its determinant, against dense algebra."""

import jax
import numpy as np
import pytest
from scipy import sparse, stats

from admbpy.model.distributions import GMRF

SIZE = 24
RNG = np.random.default_rng(0)
LINKS = np.triu(RNG.random((SIZE, SIZE)) < 0.1, 1) | np.eye(SIZE, k=1, dtype=bool)
LINKS[0, 1:] = True  # A hub, whose row is far longer than the others.
W = 1.0 * (LINKS | LINKS.T)
D, C = np.diag(W.sum(1)), np.diag(RNG.uniform(0.5, 2, SIZE))
G = D - W
SLIVER = C * np.where(np.arange(SIZE) == 3, 1e-8, 1)

# Name: (matrices, weights, whether eigenvalues serve).
CASES = {
    "conditional autoregression": ([W, D], [-0.7, 1.3], True),
    "SPDE": ([C, G, G @ np.linalg.inv(C) @ G], [0.5, 0.9, 0.2], True),
    "nearly SPDE": ([C, G, G @ np.linalg.inv(C) @ G + 1e-6 * W], [0.5, 0.9, 0.2], False),
    "two diagonals": ([C, D, G], [0.5, 0.9, 0.2], False),
    "no diagonal": ([G + C, W], [1.0, 0.1], False),
    "a sliver": ([SLIVER, G], [0.5, 0.9], False),
}


@pytest.mark.parametrize("name", CASES)
def test_the_density_and_its_gradients(name, jit):
    matrices, weights, spectral = CASES[name]
    parts, x = [sparse.csr_array(each) for each in matrices], np.cos(np.arange(2.0 * SIZE)).reshape(2, SIZE)
    assert (GMRF(parts)._terms.spectra() is not None) == spectral

    both = jit(jax.value_and_grad(lambda w, x: GMRF(parts, weights=w).log_density(x).sum(), (0, 1)))
    value, (in_weights, in_x) = both(np.array(weights), x)
    precision = np.tensordot(weights, matrices, 1)
    covariance = np.linalg.inv(precision)
    assert value == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(x).sum(), rel=1e-11)
    np.testing.assert_allclose(in_x, -x @ precision, atol=1e-10)
    np.testing.assert_allclose(in_weights, np.tensordot(matrices, covariance - x.T @ x / 2), rtol=1e-9)
    assert not both(-np.array(weights), x)[0] > -np.inf
