# MT beside ML for Gaussian, gamma and binary responses, and with typos in X:
# python -m experiments.run --config-name families
defaults:
  - config
  - _self_

settings:
  - family_gaussian
  - family_gamma
  - family_events_50
  - family_events_20
  - family_events_5
  - family_typos
reps: 200
