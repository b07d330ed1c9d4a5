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
  DATA_INTEGER(msy_fleet);
  DATA_VECTOR(at_msy);  // MSY, Bmsy and Fmsy for a stock of size 1, which the data determine
  PARAMETER(Ksp);
  PARAMETER(sigma_R);
  PARAMETER_VECTOR(q);
  PARAMETER_VECTOR(sigma);
  PARAMETER_VECTOR(z);

  // The parameters arrive as logs, as a TMB user would write them.
  Ksp = exp(Ksp), sigma_R = exp(sigma_R), sigma = exp(sigma);
  int years = catches.rows(), ages = weight.size(), last = ages - 1;
  vector<Type> numbers(ages), harvest(ages), spawning(years + 1), biomass(years + 1), recruits(years + 1);
  matrix<Type> exploitable(years, catches.cols());
  vector<Type> index_nll(index.cols());
  index_nll.setZero();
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
      Type term = -dnorm(seen, expected, sqrt(variance(y, i) + sigma(i) * sigma(i)), true);
      nll += term + seen;
      index_nll(i) += term - log(2 * M_PI) / 2;
    }
    harvest.setZero();
    for (int f = 0; f < catches.cols(); f++) {
      vector<Type> gear = selectivity.row(f);
      exploitable(y, f) = (numbers * gear * catch_weight * exp(-M / 2)).sum();
      harvest += gear * (catches(y, f) / exploitable(y, f));
    }
    for (int a = 0; a < ages; a++) {  // A harvest beyond 0.95 is penalised, and levels off.
      Type excess = CppAD::CondExpGt(harvest(a), Type(0.95), harvest(a) - 0.95, Type(0)), size = log(1 + excess);
      nll += 1e4 * size * size * size;
      harvest(a) += 0.04 * tanh(excess / 0.04) - excess;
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
  vector<Type> deviation = sigma_R * z, B_over_Bmsy = spawning.head(years) / (at_msy(1) * Ksp), F_over_Fmsy(years);
  for (int y = 0; y < years; y++) F_over_Fmsy(y) = catches.row(y).sum() / exploitable(y, msy_fleet) / at_msy(2);
  Type MSY = at_msy(0) * Ksp, Bmsy = at_msy(1) * Ksp;
  ADREPORT(deviation);
  ADREPORT(index_nll);
  ADREPORT(exploitable);
  ADREPORT(MSY);
  ADREPORT(Bmsy);
  ADREPORT(B_over_Bmsy);
  ADREPORT(F_over_Fmsy);
  return nll;
}
