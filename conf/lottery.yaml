# Our estimator and its rivals, on designs drawn by lot: python -m experiments.lottery
defaults:
  - common
  - _self_

families: [counts, gaussian, binomial, gamma]
rivals: [mt, lasso, abess, susie, sparse_lts]  # any that is not installed is skipped
reps: 200  # designs of each family; counts get three times as many
seed: 20270101  # the estimator was developed on other seeds
n_jobs: all
