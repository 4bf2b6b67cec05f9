# Poisson counts. A share epsilon of the cells in useless columns is y0 times too large.
_target_: experiments.family_design.FamilyDesign
response: poisson
intercept: 1.5
slopes: {x1: 0.5, x2: -0.4, x5: 0.3}
contamination: typos

grid: {p: [20, 300], n: [100], epsilon: [0, 0.005], y0: [10]}
study:
  label: Poisson, typos in X
  figure: families
  estimators: [mt_poisson, ml_poisson]
