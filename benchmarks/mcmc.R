# Random-walk Metropolis with a Hessian proposal on TMB's objective for the albacore model.
# Usage: Rscript mcmc.R LIBRARY DATA.csv joint|laplace CHAINS STEPS THIN OUTPUT
# The draws go to OUTPUT as doubles, by chain, draw and element. The last line printed is JSON.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
dyn.load(dynlib(arguments[1]))
table <- read.csv(arguments[2])
chains <- as.integer(arguments[4])
steps <- as.integer(arguments[5])
thin <- as.integer(arguments[6])

data <- list(catches = table$catch, log_cpue = log(table$cpue))
start <- list(log_K = log(250), log_r = log(0.3), log_q = log(0.25), log_sigma2 = log(0.003),
              log_tau2 = log(0.01), log_P = log(table$cpue / table$cpue[1]))
build <- function(random) MakeADFun(data, start, random = random, DLL = basename(arguments[1]), silent = TRUE)
marginal <- build("log_P")
optimum <- nlminb(marginal$par, marginal$fn, marginal$gr)
report <- sdreport(marginal, optimum$par, getJointPrecision = TRUE)
if (arguments[3] == "joint") {
  mode <- c(optimum$par, report$par.random)
  covariance <- solve(as.matrix(report$jointPrecision))
  objective <- build(NULL)$fn
} else {
  mode <- optimum$par
  covariance <- report$cov.fixed
  objective <- marginal$fn
}
size <- length(mode)
root <- t(chol(covariance))
lower <- log(c(10, 0.01, 0.01))
upper <- log(c(1000, 1.2, 2))

# Random numbers are made a block at a time, so that R's loop does little but call TMB.
walk <- function(x, scale, steps, thin) {
  value <- objective(x)
  kept <- matrix(0, size, steps %/% thin)
  accepted <- 0
  for (step in seq_len(steps)) {
    slot <- (step - 1L) %% 500L + 1L
    if (slot == 1L) {
      moves <- scale * root %*% matrix(rnorm(size * 500), size)
      allowances <- rexp(500)
    }
    trial <- x + moves[, slot]
    if (all(trial[1:3] > lower & trial[1:3] < upper)) {
      there <- objective(trial)
      if (is.finite(there) && there - value < allowances[slot]) {
        x <- trial
        value <- there
        accepted <- accepted + 1
      }
    }
    if (step %% thin == 0L) kept[, step %/% thin] <- x
  }
  list(x = x, kept = kept, acceptance = accepted / steps)
}

# A burn-in of a twentieth of the chain tunes the scale towards an acceptance rate of a quarter.
chain <- function(number) {
  x <- unname(mode)
  scale <- 2.38 / sqrt(size)
  for (round in 1:10) {
    burn <- walk(x, scale, max(steps %/% 200L, 10L), thin)
    x <- burn$x
    scale <- scale * exp(2 * (burn$acceptance - 0.25) / sqrt(round))
  }
  walk(x, scale, steps, thin)
}

set.seed(1)
time <- system.time(runs <- lapply(seq_len(chains), chain))
draws <- do.call(cbind, lapply(runs, `[[`, "kept"))
draws[1:5, ] <- exp(draws[1:5, ])
writeBin(as.vector(draws), arguments[7])
answer <- list(seconds = time[["elapsed"]], cpu_seconds = time[["user.self"]] + time[["sys.self"]],
               acceptance = mean(sapply(runs, `[[`, "acceptance")))
cat("\n", jsonlite::toJSON(answer, auto_unbox = TRUE, digits = NA), "\n", sep = "")
