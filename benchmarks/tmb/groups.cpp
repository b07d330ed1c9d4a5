// Logistic growth with a random asymptote for each animal: the same model as Groups in cases.py.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(size);
  DATA_VECTOR(age);
  DATA_IVECTOR(animal);
  PARAMETER(top);
  PARAMETER(middle);
  PARAMETER(width);
  PARAMETER(log_sigma);
  PARAMETER(log_tau);
  PARAMETER_VECTOR(u);

  Type sigma = exp(log_sigma), nll = -dnorm(u, Type(0), exp(log_tau), true).sum();
  for (int i = 0; i < size.size(); i++)
    nll -= dnorm(size(i), (top + u(animal(i))) / (1 + exp((middle - age(i)) / width)), sigma, true);
  return nll;
}
