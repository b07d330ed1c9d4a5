// Pella-Tomlinson production with a drifting carrying capacity. The objective changes with the phase.
DATA_SECTION
  init_int n
  init_matrix table(1,n,1,3)
  vector C(1,n)
  vector E(1,n)
 LOCAL_CALCS
  C = column(table,2);
  E = elem_div(C, column(table,3));
  E /= mean(E);
 END_CALCS
INITIALIZATION_SECTION
  r 1
  beta 1
  m 2
PARAMETER_SECTION
  init_bounded_number r(0,5,2)
  init_bounded_number beta(0,5)
  init_number log_binit(2)
  init_bounded_number q(0,1)
  init_bounded_number m(1,10,4)
  init_bounded_dev_vector effort_devs(1,n,-5,5,3)
  init_bounded_vector k_devs(2,n,-5,5,4)
  sdreport_number k_1
  sdreport_number k_last
  sdreport_number k_change
  sdreport_number k_ratio
  sdreport_number B_projected
  objective_function_value nll
PROCEDURE_SECTION
  if (current_phase() == 1) log_binit = log(C(1)/(q*E(1)));
  dvar_vector F = q*elem_prod(E, exp(effort_devs));
  dvariable B = exp(log_binit), k = B/beta, R = 0;
  k_1 = k;
  for (int t=1; t<=n; t++)
  {
    if (t > 1) k *= exp(k_devs(t));
    dvariable P = last_phase() ? 0 : 1e-10;
    for (int half=0; half<2; half++) P += 0.5*F(t)*grow(B, k, F(t));
    R += square(log(C(t)/P));
  }
  switch (current_phase())
  {
    case 1:
    case 2:
      nll = 0.5*n*log(R) + 1000*square(log(mean(F)/0.4));
      break;
    case 3:
      nll = n*log(R + 0.1*norm2(effort_devs));
      break;
    default:
      nll = 0.5*(3*n - 1)*log(R + 0.1*norm2(effort_devs) + 10*norm2(k_devs));
  }
  nll += 2*square(log(m - 1));
  if (sd_phase())
  {
    k_last = k;
    k_change = k - k_1;
    k_ratio = k/k_1;
    B_projected = B;
  }
FUNCTION dvariable grow(dvariable& B, const dvariable& k, const dvariable& F)
  B *= (1 + r/2)/(1 + (r*pow(B/k, m - 1) + F)/2);
  return B;
