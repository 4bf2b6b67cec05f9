# One table: python -m experiments.table measure=mse rows=n file=mse.tex
defaults:
  - shown
  - _self_

rows: null
columns: estimator
bold: best  # or lowest, highest, null
