// Schaefer dynamics with observation error.
DATA_SECTION
  init_int n
  init_matrix table(1,n,1,3)
  vector landed(1,n)
  vector index(1,n)
  !! landed = column(table,2);
  !! index = column(table,3);
INITIALIZATION_SECTION
  log_r -1
  log_K 5.7
  log_q -1.4
  log_sigma -2
PARAMETER_SECTION
  init_number log_r
  init_number log_K
  init_number log_q
  init_number log_sigma
  sdreport_number r
  sdreport_number K
  sdreport_number q
  likeprof_number MSY
  sdreport_vector B(1,n+1)
  objective_function_value nll
PROCEDURE_SECTION
  r = exp(log_r);
  K = exp(log_K);
  q = exp(log_q);
  MSY = r*K/4;
  dvariable pen = 0;
  B(1) = K;
  for (int t=1; t<=n; t++)
    B(t+1) = posfun(B(t) + r*B(t)*(1 - B(t)/K) - landed(t), 1.0, pen);
  dvar_vector z = (log(index) - log(q*B(1,n)))/exp(log_sigma);
  nll = n*(0.5*log(2*M_PI) + log_sigma) + 0.5*norm2(z) + 1000*pen;
