# The closed loop of closed_loop.py on RTMB. Usage: Rscript closed_loop.R JOB.json
suppressMessages(library(RTMB))
job <- jsonlite::fromJSON(commandArgs(trailingOnly = TRUE)[1])
series <- ncol(job$index)
goes_on <- colSums(!is.na(tail(job$index, 3))) > 0

# The catch is never more than nine tenths of the stock.
step <- function(biomass, catch, r, K) {
  grown <- biomass + r * biomass * (1 - biomass / K)
  grown - (catch + 0.9 * grown - abs(catch - 0.9 * grown)) / 2
}

history <- function(catch, r, K) {
  "[<-" <- ADoverload("[<-")
  biomass <- rep(K, length(catch) + 1)
  for (y in seq_along(catch)) biomass[y + 1] <- step(biomass[y], catch[y], r, K)
  biomass
}

refit <- function(catch, index, start) {
  seen <- which(!is.na(index), arr.ind = TRUE)
  logs <- log(index[seen])
  objective <- MakeADFun(function(p) {
    expected <- p$x[2 + seen[, 2]] + log(history(catch, exp(p$x[1]), exp(p$x[2])))[seen[, 1]]
    -sum(dnorm(logs, expected, exp(p$x[2 + series + seen[, 2]]), log = TRUE))
  }, list(x = start), silent = TRUE)
  suppressWarnings(nlminb(start, objective$fn, objective$gr))$par
}

one_run <- function(truth) {
  catch <- job$catch
  index <- job$index
  estimates <- job$start
  biomass <- tail(truth, 1)
  for (year in seq_len(job$years)) {
    estimates <- refit(catch, index, estimates)
    r <- exp(estimates[1])
    advice <- 0.75 * r / 2 * tail(history(catch, r, exp(estimates[2])), 1)
    observed <- truth[2 + seq_len(series)] * biomass * exp(rnorm(series, 0, truth[2 + series + seq_len(series)]))
    index <- rbind(index, ifelse(goes_on, observed, NA))
    later <- step(biomass, advice, truth[1], truth[2])
    catch <- c(catch, step(biomass, 0, truth[1], truth[2]) - later)
    biomass <- later
  }
  mean(tail(catch, job$years))
}

set.seed(1)
invisible(one_run(job$truths[1, ]))
taken <- system.time(catches <- apply(job$truths, 1, one_run))[["elapsed"]]
cat(jsonlite::toJSON(list(seconds = taken, catch = mean(catches)), auto_unbox = TRUE, digits = NA), "\n")
