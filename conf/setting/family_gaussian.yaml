# The outliers lie y0 standard deviations above their mean.
_target_: experiments.family_design.FamilyDesign
response: gaussian
intercept: 10.0
slopes: {x1: 2.0, x2: -1.5, x5: 1.0}
dispersion: 4.0

grid: {p: [20, 300], n: [100], epsilon: [0, 0.1], y0: [10]}
study:
  label: Gaussian
  figure: families
  estimators: [mt_gaussian, ml_gaussian]
