_target_: pmt.MTRegressor
family: poisson
penalty: lasso
criterion: bic
standardize: classical  # glmnet's, for every estimator of the study
tol: 1.0e-5
study: {label: MT lasso, colour: "#0072B2", marker: o}
