// Stochastic volatility of three series: the same model as Volatility in peer_models.py.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(y);
  PARAMETER_VECTOR(phi);
  PARAMETER_VECTOR(log_sigma);
  PARAMETER_VECTOR(mu_x);
  PARAMETER_VECTOR(off_diag_x);
  PARAMETER_MATRIX(h);

  density::UNSTRUCTURED_CORR_t<Type> correlated(off_diag_x);
  vector<Type> sigma = exp(log_sigma), standardised(3);
  Type nll = 0;
  for (int t = 0; t < y.rows(); t++) {
    for (int j = 0; j < 3; j++) {
      if (t == 0) nll -= dnorm(h(0, j), Type(0), sigma(j) / sqrt(1 - phi(j) * phi(j)), true);
      else nll -= dnorm(h(t, j), phi(j) * h(t - 1, j), sigma(j), true);
      Type log_sd = (mu_x(j) + h(t, j)) / 2;
      standardised(j) = y(t, j) * exp(-log_sd);
      nll += log_sd;
    }
    nll += correlated(standardised);
  }
  return nll;
}
