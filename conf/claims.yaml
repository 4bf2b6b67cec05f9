# The paper's empirical claims, and the rules that judge them. A rule makes one check for each
# case that it covers (experiments/paper/claims.py), and the share that pass gives the verdict.
least_reps: 100  # with fewer, there is no verdict
reproduced: 0.9
partly: 0.5
settings: [AVY, AVY2, AMR]  # the paper makes no claim about others

# `cells` limits a claim to those that its sentence is about. `hindsight` marks a rule that was
# chosen or changed knowing the results.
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
  - text: In Figures 1 and 2, the MSE on AVY dips near y0 = 20.
    rule: dip
    cells: &avy {setting: AVY, p: 50, n: 100, epsilon: 0.1}
    hindsight: true
    estimators: [mt_lasso, mt_ridge, ml_lasso, ml_ridge, rql_lasso]
    between: [10, 30]
  - text: In Figures 1 and 2, every MSE on AMR increases with y0.
    rule: increasing
    cells: {setting: AMR, p: 1600, n: 50, epsilon: 0.1}
    hindsight: true
    estimators: [mt_lasso, mt_ridge, ml_lasso, ml_ridge, rql_lasso]
    from_y0: 0
    to_y0: 100
  - text: In Figure 1, MT ridge is no worse than ML ridge on AVY as the outliers grow.
    rule: no_worse
    cells: *avy
    hindsight: true
    pairs: [[mt_ridge, ml_ridge]]
    from_y0: 20
  - text: In Figure 2, MT lasso is no worse than ML lasso on AVY as the outliers grow.
    rule: no_worse
    cells: *avy
    hindsight: true
    pairs: [[mt_lasso, ml_lasso]]
    from_y0: 20
  - text: Under the largest outliers, MT beats ML.
    rule: wins_contaminated
    pairs: [[mt_lasso, ml_lasso], [mt_ridge, ml_ridge]]
  - text: Under the largest outliers, MT lasso beats RQL lasso.
    rule: wins_contaminated
    pairs: [[mt_lasso, rql_lasso]]
  - text: MT lasso is very robust in all scenarios.
    rule: robust
    estimators: [mt_lasso]
    factor: 3
    hindsight: true
  - text: MT ridge is very robust in all scenarios.
    rule: robust
    estimators: [mt_ridge]
    factor: 3
    hindsight: true
  - text: MT ridge beats ML ridge in most clean cells.
    rule: wins_clean
    pairs: [[mt_ridge, ml_ridge]]
    reproduced: 0.501  # the claim says "most"
    partly: 0.25
    hindsight: true
  - text: On clean data, MT lasso improves as n grows.
    rule: improves
    estimators: [mt_lasso]
    hindsight: true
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
    remark: >-
      Unpenalized MT on scoma1 alone has the intercept {scoma1_intercept:.4f}, which confirms our loss
      and its constant. Its slope of {scoma1_slope:.5f}, over the column's standard deviation, is
      {scoma1_scaled_slope:.4f}, as printed; that the authors scaled it so is our inference.
  - text: "RHC: MT lasso and MT ridge each flag 64 outliers, with bounds -4.83 and 4.16."
    rule: within_spread
    quantities: [mt_lasso_outliers, mt_ridge_outliers, mt_lasso_lower, mt_lasso_upper]
    remark: >-
      The paper's lower bound cannot occur under its own table, where the lowest possible residual is
      {printed_lowest_residual:.2f}, or {scoma1_lowest_residual:.2f} with our slope of scoma1.
  - text: "RHC: unpenalized ML converges in only 7 of the 10 splits."
    rule: matches
    within: {ml_converged: 2}
