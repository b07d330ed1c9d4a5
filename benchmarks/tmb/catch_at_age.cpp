// Separable catch-at-age with effort: the same model as CatchAtAge in cases.py.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(ages);
  DATA_VECTOR(landings);
  DATA_VECTOR(effort);
  DATA_VECTOR(mass);
  DATA_SCALAR(M);
  PARAMETER_VECTOR(log_recruits);
  PARAMETER_VECTOR(log_initial);
  PARAMETER_VECTOR(log_F);
  PARAMETER(a50);
  PARAMETER(log_slope);
  PARAMETER(log_q);

  int years = ages.rows(), classes = ages.cols();
  vector<Type> selectivity(classes), numbers(classes), caught(classes), biomass(years);
  for (int a = 0; a < classes; a++) selectivity(a) = 1 / (1 + exp(-exp(log_slope) * (a - a50)));
  numbers.tail(classes - 1) = exp(log_initial);

  Type nll = 0;
  for (int y = 0; y < years; y++) {
    numbers(0) = exp(log_recruits(y));
    biomass(y) = (numbers * mass).sum();
    vector<Type> F = exp(log_F(y)) * selectivity, Z = F + M, survival = exp(-Z);
    caught = numbers * F / Z * (1 - survival);
    vector<Type> counts = ages.row(y), shares = caught / caught.sum();
    nll -= dmultinom(counts, shares, true);
    nll -= dnorm(log(landings(y)), log((caught * mass).sum()), Type(0.05), true) - log(landings(y));
    nll -= dnorm(log(effort(y)), log_F(y) - log_q, Type(0.2), true) - log(effort(y));
    for (int a = classes - 1; a > 0; a--) numbers(a) = numbers(a - 1) * survival(a - 1);
  }
  ADREPORT(biomass);
  return nll;
}
