// Meyer and Millar's state-space Schaefer model: minus the log posterior density of the logs of its parameters.
#include <TMB.hpp>

// Of log(v), where 1 / v is Gamma(shape, rate), without the constant.
template <class Type>
Type log_inverse_gamma(Type log_v, double shape, double rate) {
  return -shape * log_v - rate * exp(-log_v);
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(catches);
  DATA_VECTOR(log_cpue);
  PARAMETER(log_K);
  PARAMETER(log_r);
  PARAMETER(log_q);
  PARAMETER(log_sigma2);
  PARAMETER(log_tau2);
  PARAMETER_VECTOR(log_P);

  Type K = exp(log_K), r = exp(log_r), sigma = exp(log_sigma2 / 2), tau = exp(log_tau2 / 2);
  Type total = dnorm(log_K, Type(5.042905), Type(1 / sqrt(3.7603664)), true) +
               dnorm(log_r, Type(-1.38), Type(1 / sqrt(3.845)), true) + log_inverse_gamma(log_q, 0.001, 0.001) +
               log_inverse_gamma(log_sigma2, 3.785518, 0.010223) +
               log_inverse_gamma(log_tau2, 1.708603, 0.008613854);

  total += dnorm(log_P(0), Type(0), sigma, true);
  for (int t = 1; t < log_P.size(); t++) {
    Type P = exp(log_P(t - 1));
    Type median = P + r * P * (1 - P) - catches(t - 1) / K;
    total += dnorm(log_P(t), log(CppAD::CondExpGt(median, Type(0.001), median, Type(0.001))), sigma, true);
  }
  for (int t = 0; t < log_P.size(); t++) total += dnorm(log_cpue(t), log_q + log_K + log_P(t), tau, true);
  return -total;
}
