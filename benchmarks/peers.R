# Times glmnet and robustbase on one sample. Usage: Rscript peers.R FOLDER True|False
# FOLDER holds data.csv (y first) and alphas.csv, and receives times.csv and path.csv.
# True also times glmrob.
suppressMessages({
  library(glmnet)
  library(robustbase)
})
setwd(commandArgs(trailingOnly = TRUE)[1])
data <- unname(as.matrix(read.csv("data.csv", header = FALSE)))
y <- data[, 1]
X <- data[, -1]
alphas <- scan("alphas.csv", quiet = TRUE)

seconds <- function(call, repeats = 3) {
  once <- function() {
    set.seed(1)
    began <- Sys.time()
    suppressWarnings(call())
    as.numeric(Sys.time() - began, units = "secs")
  }
  once()
  median(replicate(repeats, once()))
}

path <- function() glmnet(X, y, family = "poisson", lambda = alphas)
times <- c(
  lasso = seconds(function() cv.glmnet(X, y, family = "poisson", alpha = 1, nfolds = 10)),
  ridge = seconds(function() cv.glmnet(X, y, family = "poisson", alpha = 0, nfolds = 10)),
  path = seconds(path, 9)
)
if (ncol(X) <= 50 && commandArgs(trailingOnly = TRUE)[2] == "True") {
  times["glmrob"] <- seconds(function() glmrob(y ~ X, family = poisson, method = "MT"), 1)
}
write.csv(t(times), "times.csv", row.names = FALSE)
write.csv(t(as.matrix(coef(path()))), "path.csv", row.names = FALSE)
