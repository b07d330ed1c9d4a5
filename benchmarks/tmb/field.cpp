// Counts on an AR(1) x AR(1) field: the same model as Field in cases.py.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  using namespace density;
  DATA_ARRAY(counts);
  PARAMETER(mean);
  PARAMETER(log_sd);
  PARAMETER(rho_row);
  PARAMETER(rho_column);
  PARAMETER_ARRAY(u);

  // SEPARABLE takes the last axis first.
  Type nll = SCALE(SEPARABLE(AR1(rho_column), AR1(rho_row)), exp(log_sd))(u);
  for (int i = 0; i < u.size(); i++) nll -= dpois(counts(i), exp(mean + u(i)), true);
  return nll;
}
