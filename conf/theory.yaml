# The theorems by simulation, and other designs: python -m experiments.run --config-name theory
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
  - leverage_cloud
  - leverage_oblique
  - leverage_inactive
  - dispersion_10
  - dispersion_2
  - dispersion_1
  - dispersion_half
  - dispersion_rare
reps: 300
