// Counts on a Matern field over a triangulation: the same model as the one that `mesh` builds in cases.py.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(counts);
  DATA_SPARSE_MATRIX(C);
  DATA_SPARSE_MATRIX(G1);
  DATA_SPARSE_MATRIX(G2);
  PARAMETER(mean);
  PARAMETER(log_tau);
  PARAMETER(log_kappa);
  PARAMETER_VECTOR(u);

  Type kappa2 = exp(2 * log_kappa);
  Eigen::SparseMatrix<Type> Q = exp(2 * log_tau) * (kappa2 * kappa2 * C + 2 * kappa2 * G1 + G2);
  Type nll = density::GMRF(Q)(u);
  for (int i = 0; i < u.size(); i++) nll -= dpois(counts(i), exp(mean + u(i)), true);
  return nll;
}
