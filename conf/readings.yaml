# Where the paper is silent, we chose. This small study judges its claims under the other choices:
# python -m experiments.readings
# The readings were chosen knowing the main results.
defaults:
  - config
  - _self_

reps: 100
overwrite: false  # true: replace readings that have more replications
rhc: null  # the RHC file; null: download it, or else leave its claims out
estimators: [mt_lasso, mt_ridge, ml_lasso, ml_ridge, rql_lasso]

# Every clean cell, and a few curves of contaminated ones.
grids:
  - {settings: [AVY, AVY2, AMR], epsilon: 0}
  - {settings: [AVY, AVY2], p: 10, n: 100, epsilon: 0.1, y0: [0, 10, 20, 30, 50, 100, 400]}
  - {settings: [AMR], p: [100, 400], n: 100, epsilon: 0.1, y0: [0, 5, 100]}
  - {settings: [AVY], p: 50, n: 100, epsilon: 0.1}  # these two are Figures 1 and 2
  - {settings: [AMR], p: 1600, n: 50, epsilon: 0.1}
  - {settings: [AVY_far, AVY2_far, AMR_far], n: 100, y0: [10000, 1000000]}

# Each changes some estimators or settings. The RHC example already tunes ML by cross-validation and
# leaves the criterion uncalibrated, so its readings (`case`) go the other way.
readings:
  - label: ML by cross-validation
    estimator: {ml_lasso: {criterion: cv1se}, ml_ridge: {criterion: cv1se}}
  - label: criterion not calibrated
    estimator:
      mt_lasso: {calibrate: false}
      mt_ridge: {calibrate: false}
      rql_lasso: {calibrate: false}
  - label: AMR centred  # as in setting/AMR_centred.yaml
    setting: {AMR: {bounds: [-1.0, 1.0]}, AMR_far: {bounds: [-1.0, 1.0]}}
  - label: long path
    estimator:
      mt_lasso: {_target_: experiments.long_path.fit, regressor: MTRegressor}
      mt_ridge: {_target_: experiments.long_path.fit, regressor: MTRegressor}
      ml_lasso: {_target_: experiments.long_path.fit, regressor: MLRegressor}
      ml_ridge: {_target_: experiments.long_path.fit, regressor: MLRegressor}
      rql_lasso: {_target_: experiments.long_path.fit, regressor: RQLRegressor}
  - label: the appendix's algorithm  # it is slow with more columns, so it has cells of its own
    grids:
      - {settings: [AVY, AVY2], p: 10, n: 100, epsilon: [0, 0.1], y0: [0, 10, 20, 30, 50, 100, 400]}
    estimator:
      mt_lasso: {_target_: experiments.paper.appendix.fit, regressor: MTRegressor}
      mt_ridge: {_target_: experiments.paper.appendix.fit, regressor: MTRegressor}
  - label: ML by BIC
    case: {ml_lasso: {criterion: bic}, ml_ridge: {criterion: bic}}
  - label: criterion calibrated
    case: {mt_lasso: {calibrate: true}, mt_ridge: {calibrate: true}}
