# Times RTMB from a model that it has not seen to its standard errors. Usage: Rscript first.R JOB.json [alone]
# R loads much on first use. So unless it is alone, a quick fit is made three times, each with a new tape, and the
# shortest counts.
suppressMessages(library(RTMB))
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "..", "tmb", "job.R"))
source(file.path(here, "models.R"))

job <- read_job(arguments[1])
taken <- c()
while (length(taken) < 3 && sum(taken) < 2 && (length(arguments) == 1 || !length(taken))) {
  taken <- c(taken, seconds({
    objective <- MakeADFun(get(job$model)(job$data), job$start, map = job$map, random = job$random, silent = TRUE)
    optimum <- minimise(job, objective)
    errors <- sdreport(objective)
  }))
}
answer(seconds = min(taken), nll = optimum$objective, estimates = I(unname(optimum$par)), errors = standard_errors(errors))
