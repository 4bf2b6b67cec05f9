# The paper's empirical claims, and the rules that judge them. A rule makes one check for each
# case that it covers (experiments/paper/claims.py), and the share that pass gives the verdict.
least_reps: 100  # with fewer, there is no verdict
reproduced: 0.9
partly: 0.5
settings: [AVY, AVY2, AMR]  # the paper makes no claim about others

claims:
  - text: MT's MSE stays bounded as y0 grows.
    rule: bounded
    estimators: [mt_lasso, mt_ridge]
    from_y0: 10000
    to_y0: 1000000
    factor: 1.25
  - text: ML's MSE grows without bound.
    rule: unbounded
    estimators: [ml_lasso, ml_ridge]
    from_y0: 10000
    to_y0: 1000000
    factor: 1.25
  - text: RQL's MSE grows without bound.
    rule: unbounded
    estimators: [rql_lasso]
    from_y0: 10000
    to_y0: 1000000
    factor: 1.25
  - text: On AVY, the MSE dips near y0 = 20.
    rule: dip
    setting: AVY
    estimators: [mt_lasso, mt_ridge, ml_lasso, ml_ridge, rql_lasso]
    between: [10, 30]
  - text: On AMR, the MSE of every estimator increases with y0.
    rule: increasing
    setting: AMR
    estimators: [mt_lasso, mt_ridge, ml_lasso, ml_ridge, rql_lasso]
    from_y0: 5
    to_y0: 100
  - text: Under the largest outliers, MT beats ML.
    rule: wins_contaminated
    pairs: [[mt_lasso, ml_lasso], [mt_ridge, ml_ridge]]
  - text: Under the largest outliers, MT lasso beats RQL lasso.
    rule: wins_contaminated
    pairs: [[mt_lasso, rql_lasso]]
  # The supplement's claim. Its rule was chosen knowing the results.
  - text: MT lasso is very robust in all scenarios.
    rule: robust
    estimators: [mt_lasso]
    factor: 3
  - text: MT ridge is very robust in all scenarios.
    rule: robust
    estimators: [mt_ridge]
    factor: 3
  - text: MT ridge beats ML ridge in most clean cells.
    rule: wins_clean
    pairs: [[mt_ridge, ml_ridge]]
    reproduced: 0.501  # the claim says "most"
    partly: 0.25
  - text: On clean data, MT lasso's gap to ML lasso closes as n grows.
    rule: gap_closes
    pairs: [[mt_lasso, ml_lasso]]
  - text: "RHC: each MT estimator predicts held-out stays better than its ML counterpart."
    rule: predicts_better
    pairs: [[mt, ml], [mt_lasso, ml_lasso], [mt_ridge, ml_ridge]]
  - text: "RHC: a penalty improves MT's predictions."
    rule: predicts_better
    pairs: [[mt_lasso, mt], [mt_ridge, mt]]
  - text: "RHC: ML lasso keeps only the intercept, 2.7846."
    rule: matches
    within: {ml_lasso_intercept: 0.0001, ml_lasso_slopes: 0}
  - text: "RHC: MT lasso has the intercept 2.1402, and keeps scoma1 alone."
    rule: matches
    within: {mt_lasso_intercept: 0.03, mt_lasso_slopes: 0}
  - text: "RHC: MT lasso and MT ridge each flag 64 outliers, with bounds -4.83 and 4.16."
    rule: within_spread
    quantities: [mt_lasso_outliers, mt_ridge_outliers, mt_lasso_lower, mt_lasso_upper]
  - text: "RHC: unpenalized ML converges in only 7 of the 10 splits."
    rule: matches
    within: {ml_converged: 2}
