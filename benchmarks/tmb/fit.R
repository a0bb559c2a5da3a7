# Usage: Rscript fit.R LIBRARY FOLDER. Fits the problem in FOLDER and writes FOLDER/result.csv.
suppressMessages({library(TMB); library(Matrix)})
arguments <- commandArgs(trailingOnly = TRUE)
dyn.load(dynlib(arguments[1]))
setwd(arguments[2])

sparse <- function(name) as(as(readMM(paste0(name, ".mtx")), "generalMatrix"), "TsparseMatrix")
pixels <- read.csv("pixels.csv")
data <- c(
  list(cases = read.csv("cases.csv")$cases, polygon = pixels$polygon, people = pixels$people),
  list(covariates = as.matrix(pixels[-(1:2)])),
  sapply(c("projector", "mass", "stiffness", "bending"), sparse),
  as.list(read.csv("priors.csv"))
)
start <- with(data, list(
  intercept = log(sum(cases) / sum(people)), slopes = rep(0, ncol(covariates)),
  log_precision = 1, log_sd = log_sd, log_range = log_range,
  field = rep(0, ncol(projector)), iid = rep(0, length(cases))
))

cpu <- function() sum(proc.time()[1:2])
began <- cpu()
model <- MakeADFun(data, start, random = c("field", "iid"), DLL = "disaggregation", silent = TRUE)
found <- nlminb(model$par, model$fn, model$gr)
optimised <- cpu()
errors <- sqrt(diag(solve(optimHess(found$par, model$fn, model$gr))))
write.csv(data.frame(
  estimate = found$par, std_error = errors, converged = found$convergence == 0,
  seconds_to_mode = optimised - began, seconds = cpu() - began
), "result.csv", row.names = FALSE)
