// State-space assessment: the same model as Sam in peer_models.py.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(M);
  DATA_MATRIX(maturity);
  DATA_MATRIX(weight);
  DATA_MATRIX(log_catch);
  DATA_MATRIX(log_survey);
  PARAMETER_VECTOR(logFpar);
  PARAMETER(logSdLogFsta);
  PARAMETER_VECTOR(logSdLogN);
  PARAMETER_VECTOR(logSdLogObs);
  PARAMETER(rec_loga);
  PARAMETER(rec_logb);
  PARAMETER(rho);
  PARAMETER_MATRIX(U);  // by year: log N at 7 ages, then log F at 6

  matrix<Type> covariance(6, 6);
  for (int i = 0; i < 6; i++)
    for (int j = 0; j < 6; j++) covariance(i, j) = exp(2 * logSdLogFsta) * (i == j ? Type(1) : rho);
  density::MVNORM_t<Type> walk(covariance);
  vector<Type> sd_N = exp(logSdLogN), sd_seen = exp(logSdLogObs), expected(7);

  Type nll = 0;
  for (int y = 0; y < U.rows(); y++) {
    if (y > 0) {
      nll += walk(vector<Type>((U.row(y) - U.row(y - 1)).tail(6)));
      for (int a = 0; a < 7; a++) nll -= dnorm(U(y, a), expected(a), sd_N(a > 0), true);
    }
    Type ssb = 0;
    for (int a = 0; a < 7; a++) {
      Type log_F = U(y, 7 + std::min(a, 5)), Z = exp(log_F) + M(y, a);
      ssb += exp(U(y, a)) * maturity(y, a) * weight(y, a);
      if (!std::isnan(asDouble(log_catch(y, a))))
        nll -= dnorm(log_catch(y, a), U(y, a) + log_F + log((1 - exp(-Z)) / Z), sd_seen(std::min(a, 2)), true);
      if (a < 5 && !std::isnan(asDouble(log_survey(y, a))))
        nll -= dnorm(log_survey(y, a), logFpar(a) + U(y, a) - 0.125 * Z, sd_seen(3 + (a > 0)), true);
      if (a < 6) expected(a + 1) = U(y, a) - Z;
      else expected(6) = log(exp(expected(6)) + exp(U(y, 6) - Z));
    }
    expected(0) = rec_loga + log(ssb) - log(1 + exp(rec_logb) * ssb);
  }
  return nll;
}
