"""A sparse field in a whole fit, against the dense normal likelihood."""

import numpy as np
import pytest
from scipy import sparse, stats

import admbpy as ad

N = 40
STEPS = sparse.eye_array(N - 1, N) - sparse.eye_array(N - 1, N, k=1)
PARTS = [sparse.eye_array(N).tocsr(), (STEPS.T @ STEPS).tocsr()]


class Field(ad.Model):
    y = ad.Data("node")
    level = ad.Parameter(0.2, lower=0)
    smooth = ad.Parameter(1.0, lower=0)
    u = ad.RandomEffect(0.0, "node")

    def procedure(self):
        self.process("u", ad.GMRF(PARTS, weights=[self.level, self.smooth]))
        self.observe("y", ad.Normal(self.u, 0.3))


def marginal(level, smooth):
    precision = (level * PARTS[0] + smooth * PARTS[1]).toarray()
    return stats.multivariate_normal(cov=np.linalg.inv(precision) + 0.09 * np.eye(N))


def test_a_weighted_precision_gives_the_dense_likelihood():
    y = marginal(0.2, 1.0).rvs(random_state=0)
    fit = Field(y=y).fit()
    assert fit.converged
    assert fit.nll == pytest.approx(
        -marginal(fit.estimate("level"), fit.estimate("smooth")).logpdf(y), abs=1e-8
    )
