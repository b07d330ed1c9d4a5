# Writes NAME.csv for each model: `Rscript record.R`, in this folder.
library(TMB)
source_file <- file.path(tempdir(), "peers.cpp")
invisible(file.copy("peers.cpp", source_file))
compile(source_file, flags = "-O0")
dyn.load(dynlib(file.path(tempdir(), "peers")))

reader <- function(name) {
  numbers <- scan(paste0("../", name, ".dat"), comment.char = "#", quiet = TRUE)
  function(rows = 1, columns = NULL) {
    taken <- seq_len(prod(rows, columns))
    found <- numbers[taken]
    numbers <<- numbers[-taken]
    if (is.null(columns)) found else matrix(found, rows, byrow = TRUE)
  }
}

record <- function(name, data, start, random = NULL) {
  model <- MakeADFun(c(model = name, data), start, random = random, DLL = "peers", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 1000, eval.max = 2000))$par
  for (i in 1:3) best <- best - solve(optimHess(best, model$fn, model$gr), c(model$gr(best)))
  objective <- c(model$fn(best))
  steps <- list(ndeps = rep(1e-5, length(best)))
  rows <- summary(sdreport(model, best, optimHess(best, model$fn, model$gr, control = steps)))
  table <- data.frame(name = c("objective", rownames(rows)), value = c(objective, rows[, 1]), se = c(0, rows[, 2]))
  table[-1] <- signif(table[-1], 10)
  write.csv(table, paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
}

take <- reader("cohorts")
years <- take()
ages <- take()
record(
  "cohorts", list(M = take(), weight = take(ages), landed = take(years, ages), survey = take(years)),
  list(log_R = 7, log_q = 0, log_F = rep(-1.5, years), dev = rep(0, years), a50 = 3, slope = 1, sd_catch = 0.3)
)
take <- reader("walk")
years <- take()
record("walk", list(count = take(years)), list(level = 2, rho = 0.5, sd = 0.5, u = rep(0, years)), "u")
take <- reader("hauls")
hauls <- take()
fish <- take()
record(
  "hauls", list(size = take(hauls, fish), mature = take(hauls, fish)),
  list(L50 = 30, slope = 0.2, log_sd = 0, u = rep(0, hauls)), "u"
)
