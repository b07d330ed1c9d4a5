// Counts of an abundance whose logarithm is autoregressive: random effects with a banded Hessian.
DATA_SECTION
  init_int n_year
  init_vector count(1,n_year)
INITIALIZATION_SECTION
  level 2
  rho 0.5
  sd 0.5
PARAMETER_SECTION
  init_number level
  init_bounded_number rho(-0.99,0.99)
  init_bounded_number sd(0.01,3)
  random_effects_vector u(1,n_year)
  objective_function_value f
PROCEDURE_SECTION
  first_year(u(1), rho, sd);
  for (int y = 2; y <= n_year; y++) next_year(u(y-1), u(y), rho, sd);
  for (int y = 1; y <= n_year; y++) counted(y, u(y), level);
SEPARABLE_FUNCTION void first_year(const dvariable& now, const dvariable& r, const dvariable& s)
  f += 0.5*log(2*M_PI) + log(s) - 0.5*log(1 - r*r) + 0.5*(1 - r*r)*square(now/s);
SEPARABLE_FUNCTION void next_year(const dvariable& before, const dvariable& now, const dvariable& r, const dvariable& s)
  f += 0.5*log(2*M_PI) + log(s) + 0.5*square((now - r*before)/s);
SEPARABLE_FUNCTION void counted(int y, const dvariable& now, const dvariable& m)
  f += exp(m + now) - count(y)*(m + now) + gammln(count(y) + 1);
