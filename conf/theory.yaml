# The theorems by simulation, unseen designs, and y0 far beyond the paper's grid:
# python -m experiments.run --config-name theory
defaults:
  - config
  - _self_

settings:
  - growing_n
  - breakdown_low
  - breakdown_high
  - penalties
  - unseen_mixed
  - unseen_weak
  - unseen_correlated
  - unseen_low_counts
  - unseen_fifteen
  - AVY_far
  - AVY2_far
  - AMR_far
reps: 300
