# Times TMB on one case. Usage: Rscript fit.R compile FILE.cpp, or Rscript fit.R fit JOB.json
# The last line of output is JSON.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
seconds <- function(work) {
  began <- Sys.time()
  force(work)
  as.numeric(Sys.time() - began, units = "secs")
}
answer <- function(...) cat("\n", jsonlite::toJSON(list(...), auto_unbox = TRUE, digits = NA), "\n", sep = "")

if (arguments[1] == "compile") {
  answer(seconds = seconds(compile(arguments[2], flags = "-O2", framework = "TMBad", openmp = FALSE)))
  quit()
}

unpack <- function(item) {
  values <- suppressWarnings(as.numeric(item$values))
  if (!is.null(item$rows)) {
    return(Matrix::sparseMatrix(item$rows, item$columns, x = values, dims = item$shape, repr = "T"))
  }
  if (length(item$shape) > 1) array(values, item$shape) else values
}
job <- jsonlite::fromJSON(arguments[2])
dyn.load(dynlib(job$library))
data <- lapply(job$data, unpack)
start <- lapply(job$start, unpack)
lower <- as.numeric(job$lower)
upper <- as.numeric(job$upper)
random <- if (length(job$random)) job$random
map <- lapply(job$held, function(held) factor(ifelse(held, NA, seq_along(held))))
build <- function(data, start) {
  MakeADFun(data, start, map = map, random = random, DLL = basename(job$library), silent = TRUE)
}
minimise <- function(objective, from) {
  suppressWarnings(nlminb(from, objective$fn, objective$gr, lower = lower, upper = upper,
                          control = list(eval.max = 5000, iter.max = 5000)))
}

# The caller times its own work between ours, so that both meet the machine in the same state.
turns <- file("stdin", "r")
take_turns <- function() {
  cat("\nyour turn\n")
  flush(stdout())
  readLines(turns, 1)
}

# Taping (MakeADFun) is left out of a warm fit. Each repeat starts afresh, random effects included.
taping <- seconds(objective <- build(data, start))
fresh <- mget(c("last.par", "last.par.best", "value.best"), objective$env)
times <- c()
for (i in seq_len(job$repeats)) {
  take_turns()
  list2env(fresh, objective$env)
  times[i] <- seconds({
    optimum <- minimise(objective, objective$par)
    errors <- sdreport(objective)
  })
}

# Refits to new data from the base optimum. The data are made beforehand, outside the timing.
# Each row is the seconds to tape and to minimise, the objective and the largest gradient.
best <- objective$env$parList(optimum$par)
refits <- lapply(seq_along(job$replicates), function(k) {
  if (k %% 10 == 0) take_turns()
  changed <- modifyList(data, lapply(job$replicates[[k]], unpack))
  time <- seconds(again <- build(changed, best))
  fitting <- seconds(end <- minimise(again, again$par))
  c(time, fitting, end$objective, max(abs(again$gr(end$par))))
})
answer(
  taping = taping, seconds = I(times), nll = optimum$objective, estimates = I(unname(optimum$par)),
  errors = I(unname(sqrt(diag(errors$cov.fixed)))), refits = unname(refits)
)
