# y0 far beyond the paper's grid, for its claims on bounded errors:
# python -m experiments.run --config-name far
defaults:
  - config
  - _self_

settings: [AVY_far, AVY2_far, AMR_far]
reps: 300
