// Poisson disaggregation regression with a log link, a Matern field and an iid effect per polygon.
// It is the model of validation.madagascar.r_package_model, for TMB to differentiate and integrate.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(cases);
  DATA_IVECTOR(polygon);  // of each pixel, from 0
  DATA_VECTOR(people);
  DATA_MATRIX(covariates);
  DATA_SPARSE_MATRIX(projector);
  DATA_SPARSE_MATRIX(mass);       // C
  DATA_SPARSE_MATRIX(stiffness);  // G
  DATA_SPARSE_MATRIX(bending);    // G C^-1 G
  DATA_SCALAR(range_rate);        // of the penalised-complexity priors
  DATA_SCALAR(sd_rate);

  PARAMETER(intercept);
  PARAMETER_VECTOR(slopes);
  PARAMETER(log_precision);
  PARAMETER(log_sd);
  PARAMETER(log_range);
  PARAMETER_VECTOR(field);
  PARAMETER_VECTOR(iid);

  Type cost = -dnorm(intercept, Type(0), Type(10), true) - dnorm(slopes, Type(0), Type(0.5), true).sum();
  cost += log_range + range_rate * exp(-log_range) - log_sd + sd_rate * exp(log_sd);
  cost -= dnorm(iid, Type(0), exp(-log_precision / 2), true).sum();

  Type kappa2 = 8 * exp(-2 * log_range);
  Eigen::SparseMatrix<Type> precision = kappa2 * kappa2 * mass + 2 * kappa2 * stiffness + bending;
  cost += density::SCALE(density::GMRF(precision), sqrt(4 * M_PI * kappa2) * exp(log_sd))(field);

  vector<Type> eta = intercept + covariates * slopes + projector * field;
  vector<Type> expected(cases.size());
  expected.setZero();
  for (int i = 0; i < eta.size(); i++) expected(polygon(i)) += people(i) * exp(eta(i));
  expected *= exp(iid);
  return cost - (cases * log(expected) - expected).sum();
}
