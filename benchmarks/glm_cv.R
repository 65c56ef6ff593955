# For glm_cv.py: prints the seconds of glmnet and cv.glmnet, at the loosest threshold that gives the job's curve.
suppressMessages(library(glmnet))
job <- jsonlite::read_json(commandArgs(TRUE)[1], simplifyVector = TRUE)
y <- if (job$family == "cox") cbind(time = job$y[, 1], status = job$y[, 2]) else job$y
family <- if (job$family == "tweedie") statmod::tweedie(var.power = 1.5, link.power = 0) else job$family
seconds <- function(run) {
  times <- c()
  while (length(times) < 25 && sum(times) < 2) {
    began <- Sys.time()
    run()
    times <- c(times, as.numeric(Sys.time() - began, units = "secs"))
  }
  min(times)
}
for (threshold in 10^-(5:12)) {
  shared <- list(job$x, y, family = family, lambda = job$alphas, standardize = FALSE, control = list(thresh = threshold))
  if (job$family == "cox") shared$cox.ties <- "breslow"
  path <- function() do.call(glmnet, shared)
  cv <- function() do.call(cv.glmnet, c(shared, list(foldid = job$folds + 1, type.measure = job$measure)))
  began <- Sys.time()
  curve <- suppressWarnings(cv()$cvm)
  first <- as.numeric(Sys.time() - began, units = "secs")
  if (length(curve) == length(job$curve) && max(abs(curve / job$curve - 1)) <= job$error) {
    cat(seconds(path), if (first > 10) first else seconds(cv))
    quit()
  }
}
cat(Inf, Inf)
