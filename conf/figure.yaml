# One figure: python -m experiments.figure measure=rmse x=n file=rmse.pdf
defaults:
  - shown
  - _self_

plot: curves  # or lollipop, nested_loop, zip, box
x: null
panels: null
style: screen  # or print
width: null  # in inches
log: null
