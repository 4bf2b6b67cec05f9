# A study in one zip file: python -m experiments.archive out=DIR file=study.zip
defaults:
  - common
  - _self_

file: study.zip
files: []  # data files that your functions open
seed: null  # null: that of the latest run
