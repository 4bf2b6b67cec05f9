# Every penalty on AMR.
defaults: [AMR, _self_]
grid: {p: [100], n: [100], epsilon: [0, 0.1], y0: [10]}
study:
  figure: penalties
  estimators:
    [mt_ridge, mt_bridge_smooth, mt_elasticnet, mt_lasso, mt_scad, mt_mcp, mt_bridge, mt_sign,
     mt_relaxed, oracle]
