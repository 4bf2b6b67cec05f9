# Add other stores to the one in `out`: python -m experiments.merge first second out=both
defaults:
  - common
  - _self_

stores: []  # the folders that other runs had as `out`
