// Theta-logistic states seen with error: the same model as StateSpace in cases.py.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER(log_r);
  PARAMETER(log_theta);
  PARAMETER(log_K);
  PARAMETER(log_sigma);
  PARAMETER(log_tau);
  PARAMETER_VECTOR(x);

  Type r = exp(log_r), theta = exp(log_theta), sigma = exp(log_sigma), tau = exp(log_tau);
  Type nll = -dnorm(x(0), Type(4), Type(1), true) - dnorm(y, x, tau, true).sum();
  for (int t = 1; t < x.size(); t++)
    nll -= dnorm(x(t), x(t - 1) + r * (1 - exp(theta * (x(t - 1) - log_K))), sigma, true);
  return nll;
}
