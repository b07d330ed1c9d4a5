"""Sparse Cholesky factorisations in pure JAX, for use inside compiled loops."""

from admbpy.xla.linalg.choose import plan_cholesky
from admbpy.xla.linalg.layout import Factor
from admbpy.xla.linalg.plan import CholeskyPlan, sparse_logdet

__all__ = ["CholeskyPlan", "Factor", "plan_cholesky", "sparse_logdet"]
