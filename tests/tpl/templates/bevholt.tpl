// Beverton-Holt recruitment with lognormal errors.
DATA_SECTION
  init_int years
  init_int columns
  init_matrix table(1,years,1,columns)
PARAMETER_SECTION
  init_number loga
  init_number logb
  init_number logSigma
  sdreport_number sigmaSq
  likeprof_number loga_pl
  likeprof_number logb_pl
  objective_function_value nll
PRELIMINARY_CALCS_SECTION
  loga_pl.set_stepsize(0.1);  loga_pl.set_stepnumber(50);
  logb_pl.set_stepsize(0.1);  logb_pl.set_stepnumber(50);
PROCEDURE_SECTION
  for (int t=1; t<=years; t++)
  {
    double spawners = table(t,1);
    dvariable z = (table(t,2) - loga - log(spawners/(1 + exp(logb)*spawners)))/exp(logSigma);
    nll += 0.5*log(2*M_PI) + logSigma + 0.5*z*z;
  }
  sigmaSq = square(exp(logSigma));
  loga_pl = loga;
  logb_pl = logb;
