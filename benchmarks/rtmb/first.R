# Times RTMB from a model that it has not seen to its standard errors. Usage: Rscript first.R JOB.json [alone]
# Unless it is alone, a small model of another kind is fitted first, so that R has loaded all that it needs.
suppressMessages(library(RTMB))
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "..", "tmb", "job.R"))
source(file.path(here, "models.R"))

if (length(arguments) == 1) {
  y <- c(1.2, 0.3, 2.9, 3.1, 0.8, 4.4)
  other <- MakeADFun(
    function(p) -sum(dnorm(p$v, p$m, exp(p$s), TRUE)) - sum(dnorm(y, p$v, 0.5, TRUE)),
    list(m = 0, s = 0, v = 0 * y), random = "v", silent = TRUE
  )
  nlminb(other$par, other$fn, other$gr)
  sdreport(other)
}
job <- read_job(arguments[1])
taken <- seconds({
  objective <- MakeADFun(get(job$model)(job$data), job$start, map = job$map, random = job$random, silent = TRUE)
  optimum <- minimise(job, objective)
  errors <- sdreport(objective)
})
answer(seconds = taken, nll = optimum$objective, estimates = I(unname(optimum$par)), errors = standard_errors(errors))
