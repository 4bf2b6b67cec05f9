# Compute a sample of every published part again: python -m experiments.verify
defaults:
  - config
  - _self_

rhc: null  # the RHC file; null: download it, or else say that its part was left out
archive: null  # a zip file to check instead; FILE.zip on the command line means the same
