# Times TMB on one case. Usage: Rscript fit.R compile FILE.cpp, or Rscript fit.R fit JOB.json
suppressMessages(library(TMB))
source(file.path(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))), "job.R"))

if (arguments[1] == "compile") {
  answer(seconds = seconds(compile(arguments[2], flags = "-O2", framework = "TMBad", openmp = FALSE)))
  quit()
}

job <- read_job(arguments[2])
dyn.load(dynlib(job$library))
data <- job$data
build <- function(data, start) {
  MakeADFun(data, start, map = job$map, random = job$random, DLL = basename(job$library), silent = TRUE)
}

# The caller times its own work between ours, so that both meet the machine in the same state.
turns <- file("stdin", "r")
take_turns <- function() {
  cat("\nyour turn\n")
  flush(stdout())
  readLines(turns, 1)
}

# Taping (MakeADFun) is left out of a warm fit. Each repeat starts afresh, random effects included.
taping <- seconds(objective <- build(data, job$start))
fresh <- mget(c("last.par", "last.par.best", "value.best"), objective$env)
times <- c()
for (i in seq_len(job$repeats)) {
  take_turns()
  list2env(fresh, objective$env)
  times[i] <- seconds({
    optimum <- minimise(job, objective)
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
  fitting <- seconds(end <- minimise(job, again))
  c(time, fitting, end$objective, max(abs(again$gr(end$par))))
})
answer(
  taping = taping, seconds = I(times), nll = optimum$objective, estimates = I(unname(optimum$par)),
  errors = standard_errors(errors), refits = unname(refits)
)
