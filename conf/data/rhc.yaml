# The paper's example: hospital stays of the COPD patients in the right heart catheterization study.
name: rhc
path: null  # null: download the file once, into the user's cache
url: https://hbiostat.org/data/repo/rhc.csv
timeout: 60  # seconds for the whole download
optional: false  # true: if it cannot be downloaded, say so and succeed

drop: [cat1, cat2, sadmdte, dschdte, dthdte, lstctdte, death, t3d30, dth30, adld3p, urin1, ptid]
calibrate: false  # the reading of the paper's criterion that comes close to its table
standardize: classical

paper:
  rows: 456
  covariates: 57
  ml_converged: 7
  ml_lasso_intercept: 2.7846
  ml_lasso_slopes: 0
  mt_lasso_intercept: 2.1402
  mt_lasso_slopes: 1
  scoma1_intercept: 2.1402
  scoma1_scaled_slope: 0.0001
  mt_lasso_lower: -4.83
  mt_lasso_upper: 4.16
  mt_lasso_outliers: 64
  mt_ridge_lower: -4.83
  mt_ridge_upper: 4.16
  mt_ridge_outliers: 64
