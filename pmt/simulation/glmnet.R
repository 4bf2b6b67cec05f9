library(glmnet)

# The defaults are those of cv.glmnet and its coef method.
cv_glmnet <- function(X, y, s = "lambda.1se", family = "poisson", ...) {
  as.numeric(coef(cv.glmnet(X, y, family = family, ...), s = s))
}
