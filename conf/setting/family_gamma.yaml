# The shape is 2. The outliers are y0 times too large.
_target_: experiments.family_design.FamilyDesign
response: gamma
intercept: 1.0
slopes: {x1: 0.8, x2: -0.6, x5: 0.4}
dispersion: 0.5

grid: {p: [20, 300], n: [100], epsilon: [0, 0.1], y0: [50]}
study:
  label: gamma, shape 2
  figure: families
  estimators: [mt_gamma, mt_gamma_paper, ml_gamma]
