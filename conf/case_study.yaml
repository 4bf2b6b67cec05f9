# Robust and classical fits to one table: python -m experiments.case_study data=rhc
defaults:
  - common
  - data: rhc
  - _self_

compare: true  # false: give only the answer, without the slow comparison of estimators
overwrite: false  # true: replace the paper's example in out
seed: 231204661
splits: 10
test_share: 0.25
bootstrap: 100000
bootstrap_seeds: 20  # the bounds are a sample's extremes, so they vary; their median is used
n_jobs: all

# The keys under `study` are as in estimator/; `flags` applies the bootstrap outlier rule.
estimators:
  ml:
    _target_: pmt.MLRegressor
    penalty: null
    study: {label: ML, colour: "#661100", marker: x}
  ml_lasso:
    _target_: pmt.MLRegressor
    criterion: cv1se  # BIC takes overdispersion for signal
    study: {label: ML lasso, colour: "#D55E00", marker: s}
  ml_ridge:
    _target_: pmt.MLRegressor
    penalty: ridge
    criterion: cv1se
    study: {label: ML ridge, colour: "#E69F00", marker: v}
  mt:
    _target_: pmt.MTRegressor
    family: poisson
    penalty: null
    standardize: ${data.standardize}
    study: {label: MT, colour: "#225555", marker: "+"}
  mt_lasso:
    _target_: pmt.MTRegressor
    family: poisson
    calibrate: ${data.calibrate}
    standardize: ${data.standardize}
    study: {label: MT lasso, colour: "#0072B2", marker: o, flags: true}
  mt_ridge:
    _target_: pmt.MTRegressor
    family: poisson
    penalty: ridge
    calibrate: ${data.calibrate}
    standardize: ${data.standardize}
    study: {label: MT ridge, colour: "#56B4E9", marker: D, flags: true}
  mt_lasso_nb:
    _target_: pmt.MTRegressor
    family: negative_binomial
    standardize: ${data.standardize}
    study: {label: MT lasso NB, colour: "#AA4499", marker: H, flags: true}
  ml_nb:
    _target_: pmt.MLRegressor
    penalty: null
    family: negative_binomial
    study: {label: ML NB, colour: "#997700", marker: "^"}
  robust_count:
    _target_: pmt.RobustCountRegressor
    study: {label: robust count, colour: "#332288", marker: X}
