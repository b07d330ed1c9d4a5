// Separable catch at age, without a plus group.
DATA_SECTION
  init_int Y
  init_int A
  init_matrix O(1,Y,1,A)
  init_vector E(1,Y)
  init_number M
  vector weight(2,A)
 LOCAL_CALCS
  for (int a=2; a<=A; a++) weight(a) = sqrt((a - 1.0)/(A - 1));
 END_CALCS
INITIALIZATION_SECTION
  log_q -1
  log_popscale 5
PARAMETER_SECTION
  init_number log_q
  init_number log_popscale
  init_bounded_dev_vector log_sel_coff(1,A-1,-15,15,2)
  init_bounded_dev_vector log_relpop(1,Y+A-1,-15,15,2)
  init_bounded_dev_vector effort_devs(1,Y,-5,5,3)
  matrix F(1,Y,1,A)
  matrix N(1,Y,1,A)
  matrix C(1,Y,1,A)
  sdreport_number avg_F
  sdreport_vector predicted_N(2,A)
  sdreport_vector ratio_N(2,A)
  likeprof_number pred_B
  objective_function_value nll
PROCEDURE_SECTION
  dvar_vector s(1,A);
  s(1,A-1) = log_sel_coff;
  s(A) = s(A-1);
  N(1)(2,A) = exp(log_popscale + log_relpop(Y+1,Y+A-1).shift(2));
  for (int y=1; y<=Y; y++)
  {
    F(y) = E(y)*exp(log_q + s + effort_devs(y));
    N(y,1) = exp(log_popscale + log_relpop(y));
    dvar_vector survivors = elem_prod(N(y), exp(-F(y) - M));
    C(y) = elem_prod(N(y) - survivors, elem_div(F(y), F(y) + M));
    predicted_N = ++survivors(1,A-1);
    if (y < Y) N(y+1)(2,A) = predicted_N;
  }
  avg_F = mean(F);
  ratio_N = elem_div(predicted_N, N(1)(2,A));
  pred_B = weight*predicted_N;
  nll = 0.01*norm2(log_relpop) + (last_phase() ? 0.001 : 1000)*square(log(avg_F/0.2));
  nll += 0.5*Y*(A + 1)*log(sum(elem_div(square(C - O), 0.01 + C)) + 0.1*norm2(effort_devs));
REPORT_SECTION
  SHOW("Estimated numbers of fish ", N)
  SHOW("Estimated numbers in catch ", C)
  SHOW("Observed numbers in catch ", O)
  SHOW("Estimated fishing mortality ", F)
GLOBALS_SECTION
  #define SHOW(title, table) report << title << endl << table << endl;
