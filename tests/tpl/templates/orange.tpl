// Logistic growth with a random asymptote for each tree.
DATA_SECTION
  init_int n
  init_vector y(1,n)
  init_vector age(1,n)
  init_int trees
  init_ivector rows(1,trees)
PARAMETER_SECTION
  init_bounded_vector beta(1,3,-50,200)
  init_bounded_number log_sigma(-6,5)
  init_bounded_number log_sigma_u(-10,5,2)
  random_effects_vector u(1,trees,2)
  objective_function_value nll
PROCEDURE_SECTION
  int done = 0;
  for (int k=1; k<=trees; k++) one_tree(done, rows(k), u(k), beta, log_sigma, log_sigma_u);
SEPARABLE_FUNCTION void one_tree(int& done, int count, const dvariable& own, const dvar_vector& b, const dvariable& ls, const dvariable& lsu)
  nll += lsu + 0.5*square(own/exp(lsu));
  while (count--)
  {
    double t = age(++done);
    dvariable mu = (192 + b(1) + own)/(1 + exp((726 + b(2) - t)/(356 + b(3))));
    nll += ls + 0.5*square((y(done) - mu)/exp(ls));
  }
