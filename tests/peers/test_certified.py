"""Ill-conditioned regressions, in the manner of NIST's, whose answers are worked out in exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest

import admbpy as ad

TEMPLATE = """\
DATA_SECTION
  init_int n
  init_int p
  init_matrix X(1,n,1,p)
  init_vector y(1,n)
PARAMETER_SECTION
  init_vector b(1,p)
  objective_function_value f
PROCEDURE_SECTION
  f = regression(y, X*b);
"""
T = range(21)
DESIGNS = {
    "a quintic": [[t**k for k in range(6)] for t in T],
    "a quadratic in calendar years": [[1, 1990 + t, (1990 + t) ** 2] for t in T],
    "columns in very different units": [[1, 10**7 * (t % 5), 10**4 + t, t * t % 11] for t in T],
}


def exact(X, y):
    """The estimates, their standard errors and the objective, by Gauss-Jordan elimination."""
    X, y = np.array(X, object), np.array(y, object)
    n, p = X.shape
    table = np.hstack([X.T @ X, np.eye(p, dtype=int).astype(object)]) * Fraction(1)
    for i in range(p):
        pivot = table[i] / table[i, i]
        table -= np.outer(table[:, i], pivot)
        table[i] = pivot
    b = table[:, p:] @ X.T @ y
    variance = sum((y - X @ b) ** 2) / n
    errors = np.sqrt((table[:, p:].diagonal() * variance).astype(float))
    return b.astype(float), errors, n / 2 * math.log(variance)


@pytest.mark.filterwarnings("ignore:.*stops short")  # So does ADMB itself, on the calendar years.
@pytest.mark.parametrize("design", DESIGNS)
def test_least_squares(design, tmp_path):
    X = DESIGNS[design]
    y = [sum(row) + 37 * t**3 % 101 - 50 for t, row in enumerate(X)]
    (tmp_path / "r.tpl").write_text(TEMPLATE)
    (tmp_path / "r.dat").write_text(" ".join(map(str, [len(X), len(X[0]), *np.ravel(X), *y])))
    fit, (b, errors, objective) = ad.load_tpl(tmp_path / "r.tpl").fit(), exact(X, y)
    assert fit.converged and fit.nll == pytest.approx(objective, abs=1e-6)
    assert (abs(np.ravel(fit.estimate("b")) - b) <= 1e-3 * errors).all()
    np.testing.assert_allclose(np.ravel(fit.se("b")), errors, rtol=1e-3)
