// A cycle of unknown period, whose sum of squares has many local optima.
DATA_SECTION
  init_vector y(1,24)
  vector t(1,24)
  !! t.fill_seqadd(1,1);
PARAMETER_SECTION
  init_bounded_number frequency(0.05,3)
  init_number a
  init_number b
  objective_function_value f
PROCEDURE_SECTION
  f = 0.5*norm2(y - a*sin(frequency*t) - b*cos(frequency*t));
