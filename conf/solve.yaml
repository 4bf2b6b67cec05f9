# Where a measure reaches a target: python -m experiments.solve factor=n target=0.8 between=[5,400]
defaults:
  - config
  - _self_

factor: "n"
measure: rejection
target: 0.8
between: null  # two levels of the factor
step: null  # null: 1 for whole numbers, and else a fine one
