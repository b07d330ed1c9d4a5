// Catch at age with separable fishing mortality, a survey of biomass, and three phases.
DATA_SECTION
  init_int n_year
  init_int n_age
  init_number M
  init_vector weight(1,n_age)
  init_matrix landed(1,n_year,1,n_age)
  init_vector survey(1,n_year)
  vector age(1,n_age)
  !! age.fill_seqadd(1,1);
INITIALIZATION_SECTION
  log_R 7
  log_F -1.5
  a50 3
  slope 1
  sd_catch 0.3
PARAMETER_SECTION
  init_number log_R
  init_number log_q
  init_bounded_vector log_F(1,n_year,-6,1,2)
  init_bounded_dev_vector dev(1,n_year,-5,5,2)
  init_bounded_number a50(1,6,3)
  init_bounded_number slope(0.1,5,3)
  init_bounded_number sd_catch(0.01,2,3)
  vector selected(1,n_age)
  matrix N(1,n_year,1,n_age)
  matrix F(1,n_year,1,n_age)
  matrix Z(1,n_year,1,n_age)
  sdreport_vector biomass(1,n_year)
  sdreport_number depletion
  objective_function_value f
PROCEDURE_SECTION
  selected = 1.0/(1.0 + exp(-slope*(age - a50)));
  F = outer_prod(exp(log_F), selected);
  Z = F + M;
  N(1) = exp(log_R - M*(age - 1.0));
  for (int y = 1; y <= n_year; y++)
  {
    N(y,1) = exp(log_R + dev(y));
    if (y > 1)
      for (int a = 2; a <= n_age; a++) N(y,a) = N(y-1,a-1)*exp(-Z(y-1,a-1));
  }
  biomass = N*weight;
  depletion = biomass(n_year)/biomass(1);
  dvar_matrix expected = elem_prod(elem_div(F, Z), elem_prod(N, 1.0 - exp(-Z)));
  f = n_year*n_age*log(sd_catch) + 0.5*norm2(log(landed) - log(expected))/square(sd_catch);
  f += 0.5*norm2(log(survey) - log_q - log(biomass))/square(0.15);
  f += 0.5*norm2(dev)/square(0.5);
REPORT_SECTION
  report << "# biomass" << endl << biomass << endl;
  report << "# selected" << endl << selected << endl;
