// A straight line, with the variance concentrated out.
DATA_SECTION
  init_int n
  init_vector x(1,n)
  init_vector y(1,n)
PARAMETER_SECTION
  init_number b0
  init_number b1
  objective_function_value nll
PROCEDURE_SECTION
  nll = 0.5*n*log(norm2(y - b0 - b1*x)/n);
