# Our own estimators on the paper's cells: python -m experiments.run --config-name beyond
defaults:
  - config
  - _self_

part: beyond  # it is summarised apart from the paper's study, in results/beyond
estimators: [mt_lasso, mt_relaxed, robust_count, oracle]
