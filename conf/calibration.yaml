# Do the claims of `pmt analyse` hold? python -m experiments.calibration
defaults:
  - common
  - _self_

kinds: null  # some of those in experiments/beyond/calibration/tables.py; null runs all
reps: 500  # tables of each kind, with outliers and again without
seed: 20261224
n_jobs: all
