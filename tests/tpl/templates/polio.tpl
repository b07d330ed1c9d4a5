// Poisson regression with autoregressive errors.
DATA_SECTION
  init_int n
  init_vector y(1,n)
  init_int p
  init_matrix X(1,n,1,p)
PARAMETER_SECTION
  init_bounded_vector b(1,p,-100,100)
  init_bounded_number a(-1,1,2)
  init_bounded_number log_sigma(-3,3,2)
  random_effects_vector u(1,n,2)
  objective_function_value nll
PROCEDURE_SECTION
  dvar_vector eta = X*b + u;
  dvar_vector shocks = u(2,n) - a*++u(1,n-1);
  nll = n*log_sigma - 0.5*log(1 - a*a) + 0.5*((1 - a*a)*u(1)*u(1) + norm2(shocks))/exp(2*log_sigma);
  nll += sum(exp(eta)) - y*eta;
