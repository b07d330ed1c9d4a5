# The benchmark models for RTMB, by the name of their case's template. Each takes the data, and gives the objective.
# They are vectorised wherever the model allows, which is RTMB's quickest form.

catch_at_age <- function(data) function(p) {
  getAll(data, p)
  years <- nrow(ages)
  classes <- ncol(ages)
  selectivity <- 1 / (1 + exp(-exp(log_slope) * (seq_len(classes) - 1 - a50)))
  F <- matrix(exp(log_F)) %*% t(selectivity)
  Z <- F + M
  survival <- exp(-Z)
  numbers <- matrix(AD(0), years, classes)
  numbers[, 1] <- exp(log_recruits)
  numbers[1, -1] <- exp(log_initial)
  for (a in 2:classes) numbers[-1, a] <- numbers[-years, a - 1] * survival[-years, a - 1]
  caught <- numbers * F / Z * (1 - survival)
  biomass <- numbers %*% mass
  ADREPORT(biomass)
  constant <- sum(lgamma(rowSums(ages) + 1)) - sum(lgamma(ages + 1))
  -constant - sum(ages * log(caught / rowSums(caught))) + sum(log(landings)) + sum(log(effort)) -
    sum(dnorm(log(landings), log(caught %*% mass), 0.05, TRUE)) - sum(dnorm(log(effort), log_F - log_q, 0.2, TRUE))
}

state_space <- function(data) function(p) {
  getAll(data, p)
  before <- x[-length(x)]
  expected <- before + exp(log_r) * (1 - exp(exp(log_theta) * (before - log_K)))
  -dnorm(x[1], 4, 1, TRUE) - sum(dnorm(x[-1], expected, exp(log_sigma), TRUE)) - sum(dnorm(y, x, exp(log_tau), TRUE))
}

nested <- function(data) function(p) {
  getAll(data, p)
  -sum(dnorm(a, 0, exp(log_sd_site), TRUE)) - sum(dnorm(b, 0, exp(log_sd_plot), TRUE)) -
    sum(dpois(counts, exp(mean + slope * depth + a[site + 1] + b[plot + 1]), TRUE))
}

groups <- function(data) function(p) {
  getAll(data, p)
  expected <- (top + u[animal + 1]) / (1 + exp((middle - age) / width))
  -sum(dnorm(u, 0, exp(log_tau), TRUE)) - sum(dnorm(size, expected, exp(log_sigma), TRUE))
}

sam <- function(data) function(p) {
  getAll(data, p)
  years <- nrow(U)
  log_N <- U[, 1:7]
  log_F <- U[, 7 + pmin(1:7, 6)]
  Z <- exp(log_F) + M
  covariance <- exp(2 * logSdLogFsta) * ((1 - rho) * diag(6) + rho)
  nll <- -sum(dmvnorm(U[-1, 8:13] - U[-years, 8:13], 0, covariance, TRUE))
  ssb <- rowSums(exp(log_N) * maturity * weight)[-years]
  survivors <- (log_N - Z)[-years, ]
  expected <- cbind(
    rec_loga + log(ssb) - log(1 + exp(rec_logb) * ssb), survivors[, 1:5], log(exp(survivors[, 6]) + exp(survivors[, 7]))
  )
  nll <- nll - sum(dnorm(log_N[-1, ], expected, rep(exp(logSdLogN)[pmin(1:7, 2)], each = years - 1), TRUE))
  seen <- function(values, expected, sd) {
    kept <- !is.na(values)
    sum(dnorm(values[kept], expected[kept], rep(sd, each = years)[kept], TRUE))
  }
  sd <- exp(logSdLogObs)
  nll - seen(log_catch, log_N + log_F + log((1 - exp(-Z)) / Z), sd[pmin(1:7, 3)]) -
    seen(log_survey, rep(logFpar, each = years) + (log_N - 0.125 * Z)[, 1:5], sd[3 + pmin(1:5, 2)])
}

field <- function(data) function(p) {
  getAll(data, p)
  rows <- function(x) dautoreg(x, phi = rho_row, log = TRUE)
  columns <- function(x) dautoreg(x, phi = rho_column, log = TRUE)
  -dseparable(rows, columns)(u, scale = exp(log_sd)) - sum(dpois(counts, exp(mean + u), TRUE))
}

mesh <- function(data) function(p) {
  getAll(data, p)
  kappa2 <- exp(2 * log_kappa)
  Q <- exp(2 * log_tau) * (kappa2^2 * C + 2 * kappa2 * G1 + G2)
  -dgmrf(u, 0, Q, TRUE) - sum(dpois(counts, exp(mean + u), TRUE))
}
