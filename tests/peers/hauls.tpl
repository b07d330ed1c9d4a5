// Maturity at length with an effect of each haul: random effects in independent groups.
DATA_SECTION
  init_int n_haul
  init_int n_fish
  init_matrix length(1,n_haul,1,n_fish)
  init_matrix mature(1,n_haul,1,n_fish)
INITIALIZATION_SECTION
  L50 30
  slope 0.2
PARAMETER_SECTION
  init_bounded_number L50(10,60)
  init_bounded_number slope(0.01,2)
  init_number log_sd(2)
  random_effects_vector u(1,n_haul,2)
  objective_function_value f
PROCEDURE_SECTION
  for (int h = 1; h <= n_haul; h++) haul(h, u(h), L50, slope, log_sd);
SEPARABLE_FUNCTION void haul(int h, const dvariable& effect, const dvariable& middle, const dvariable& rate, const dvariable& log_s)
  f += 0.5*log(2*M_PI) + 0.5*square(effect);
  for (int i = 1; i <= n_fish; i++)
  {
    dvariable logit = rate*(length(h,i) - middle) + exp(log_s)*effect;
    f += log(1 + exp(logit)) - mature(h,i)*logit;
  }
