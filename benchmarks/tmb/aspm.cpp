// Age-structured production with random recruitment: the same model as admbpy.models' StochasticASPM.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(catches);      // years by fleets
  DATA_MATRIX(index);        // years by series
  DATA_MATRIX(variance);     // the known part, of the log index
  DATA_MATRIX(selectivity);  // fleets by ages
  DATA_MATRIX(visible);      // series by ages: the weight of one fish in the index
  DATA_VECTOR(weight);
  DATA_VECTOR(spawning_weight);
  DATA_VECTOR(catch_weight);
  DATA_SCALAR(M);
  DATA_SCALAR(steepness);
  PARAMETER(Ksp);
  PARAMETER(sigma_R);
  PARAMETER_VECTOR(q);
  PARAMETER_VECTOR(sigma);
  PARAMETER_VECTOR(z);

  // The parameters arrive as logs, as a TMB user would write them.
  Ksp = exp(Ksp), sigma_R = exp(sigma_R), sigma = exp(sigma);
  int years = catches.rows(), ages = weight.size(), last = ages - 1;
  vector<Type> numbers(ages), harvest(ages), spawning(years + 1), biomass(years + 1), recruits(years + 1);
  for (int a = 0; a < ages; a++) numbers(a) = exp(-M * a);
  numbers(last) /= 1 - exp(-M);
  Type R0 = Ksp / (numbers * spawning_weight).sum(), nll = -dnorm(z, Type(0), Type(1), true).sum();
  numbers *= R0;

  for (int y = 0; y <= years; y++) {
    spawning(y) = (numbers * spawning_weight).sum();
    biomass(y) = (numbers * weight).sum();
    recruits(y) = numbers(0);
    if (y == years) break;
    for (int i = 0; i < index.cols(); i++) {
      if (std::isnan(asDouble(index(y, i)))) continue;
      Type expected = q(i) + log((numbers * vector<Type>(visible.row(i))).sum()), seen = log(index(y, i));
      nll -= dnorm(seen, expected, sqrt(variance(y, i) + sigma(i) * sigma(i)), true) - seen;
    }
    harvest.setZero();
    for (int f = 0; f < catches.cols(); f++) {
      vector<Type> gear = selectivity.row(f);
      harvest += gear * (catches(y, f) / (numbers * gear * catch_weight * exp(-M / 2)).sum());
    }
    vector<Type> survivors = numbers * exp(-M) * (1 - harvest);
    numbers.tail(last) = survivors.head(last);
    numbers(last) += survivors(last);
    Type depletion = (numbers * spawning_weight).sum() / Ksp;
    numbers(0) = R0 * 4 * steepness * depletion / (1 - steepness + (5 * steepness - 1) * depletion) *
                 exp(sigma_R * z(y) - sigma_R * sigma_R / 2);
  }
  vector<Type> depletion = spawning / Ksp;
  ADREPORT(spawning);
  ADREPORT(depletion);
  ADREPORT(biomass);
  ADREPORT(recruits);
  return nll;
}
