# What the scripts that time TMB and RTMB share. The last line that each prints is JSON.
arguments <- commandArgs(trailingOnly = TRUE)
seconds <- function(work) {
  began <- Sys.time()
  force(work)
  as.numeric(Sys.time() - began, units = "secs")
}
answer <- function(...) cat("\n", jsonlite::toJSON(list(...), auto_unbox = TRUE, digits = NA), "\n", sep = "")

unpack <- function(item) {
  values <- suppressWarnings(as.numeric(item$values))
  if (!is.null(item$rows)) {
    return(Matrix::sparseMatrix(item$rows, item$columns, x = values, dims = item$shape))
  }
  if (length(item$shape) > 1) array(values, item$shape) else values
}
read_job <- function(path) {
  job <- jsonlite::fromJSON(path)
  job$data <- lapply(job$data, unpack)
  job$start <- lapply(job$start, unpack)
  job["random"] <- list(if (length(job$random)) job$random)
  job$map <- lapply(job$held, function(held) factor(ifelse(held, NA, seq_along(held))))
  job
}
minimise <- function(job, objective) {
  suppressWarnings(nlminb(objective$par, objective$fn, objective$gr, lower = as.numeric(job$lower),
                          upper = as.numeric(job$upper), control = list(eval.max = 5000, iter.max = 5000)))
}
standard_errors <- function(report) I(unname(sqrt(diag(report$cov.fixed))))
