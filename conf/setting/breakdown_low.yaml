# AVY (mean count 1.6) with up to 45% of outliers.
defaults: [AVY, _self_]
grid:
  p: [10]
  n: [400]
  epsilon: [0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45]
  y0: [0, 400, 10000, 1000000]
study:
  label: low counts
  figure: breakdown
  estimators: [mt_lasso, ml_lasso, rql_lasso]
