# 5% of the clean responses are events. The outliers lie y0 times as far out, with the unlikely label.
_target_: experiments.family_design.FamilyDesign
response: binomial
intercept: -4.46
slopes: {x1: 2.0, x2: -1.5, x5: 1.0}

grid: {p: [20, 500], n: [400], epsilon: [0, 0.05], y0: [3]}
study:
  label: binary, 5% events
  figure: families
  estimators: [mt_binomial, mt_binomial_paper, ml_binomial]
