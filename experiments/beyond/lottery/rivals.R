# Gaussian rivals. Each returns the intercept, followed by the slopes.

susie <- function(X, y) {
  unname(coef(susieR::susie(X, y, L = min(20, ncol(X)))))
}

sparse_lts <- function(X, y) {
  fractions <- c(0.4, 0.25, 0.15, 0.08, 0.04)
  unname(coef(robustHD::sparseLTS(X, y, lambda = fractions, mode = "fraction", crit = "BIC")))
}
