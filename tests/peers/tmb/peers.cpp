// The three templates of the folder above, for TMB.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(model);
  Type f = 0;
  if (model == "cohorts") {
    DATA_SCALAR(M);
    DATA_VECTOR(weight);
    DATA_MATRIX(landed);
    DATA_VECTOR(survey);
    PARAMETER(log_R);
    PARAMETER(log_q);
    PARAMETER_VECTOR(log_F);
    PARAMETER_VECTOR(dev);
    PARAMETER(a50);
    PARAMETER(slope);
    PARAMETER(sd_catch);
    // As ADMB treats a dev vector.
    Type middle = dev.mean();
    f += 10000 * middle * middle;
    vector<Type> N(weight.size()), biomass(survey.size());
    for (int a = 0; a < N.size(); a++) N(a) = exp(log_R - M * a);
    for (int y = 0; y < survey.size(); y++) {
      N(0) = exp(log_R + dev(y) - middle);
      biomass(y) = (N * weight).sum();
      f += 0.5 * pow((log(survey(y) / biomass(y)) - log_q) / 0.15, 2) + 0.5 * pow((dev(y) - middle) / 0.5, 2);
      for (int a = N.size() - 1; a >= 0; a--) {
        Type F = exp(log_F(y)) / (1 + exp(-slope * (a + 1 - a50))), Z = F + M;
        f += log(sd_catch) + 0.5 * pow(log(landed(y, a) / (F / Z * N(a) * (1 - exp(-Z)))) / sd_catch, 2);
        if (a + 1 < N.size()) N(a + 1) = N(a) * exp(-Z);
      }
    }
    Type depletion = biomass(survey.size() - 1) / biomass(0);
    ADREPORT(biomass);
    ADREPORT(depletion);
  } else if (model == "walk") {
    DATA_VECTOR(count);
    PARAMETER(level);
    PARAMETER(rho);
    PARAMETER(sd);
    PARAMETER_VECTOR(u);
    f += density::SCALE(density::AR1(rho), sd / sqrt(1 - rho * rho))(u);
    for (int y = 0; y < u.size(); y++) f -= dpois(count(y), exp(level + u(y)), true);
  } else {
    DATA_MATRIX(size);
    DATA_MATRIX(mature);
    PARAMETER(L50);
    PARAMETER(slope);
    PARAMETER(log_sd);
    PARAMETER_VECTOR(u);
    f -= dnorm(u, Type(0), Type(1), true).sum();
    for (int h = 0; h < size.rows(); h++)
      for (int i = 0; i < size.cols(); i++)
        f -= dbinom_robust(mature(h, i), Type(1), slope * (size(h, i) - L50) + exp(log_sd) * u(h), true);
  }
  return f;
}
