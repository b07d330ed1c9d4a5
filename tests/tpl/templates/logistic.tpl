// Logistic regression with crossed random effects.
DATA_SECTION
  init_int n
  init_vector y(1,n)
  init_int p
  init_matrix X(1,n,1,p)
  init_int q
  init_matrix Z(1,n,1,q)
PARAMETER_SECTION
  init_bounded_vector b(1,p,-10,10)
  init_bounded_number log_sigma(-6,5,2)
  random_effects_vector u(1,q,2)
  sdreport_number sigma
  objective_function_value nll
PROCEDURE_SECTION
  sigma = exp(log_sigma);
  dvar_vector eta = X*b + Z*u;
  nll = q*log_sigma + 0.5*norm2(u)/square(sigma) + sum(log(1 + exp(eta))) - y*eta;
