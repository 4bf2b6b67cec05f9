# Shared by every command. Hydra keeps no folders or logs of its own: the store has the provenance.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: .  # receives results/ and figures/

hydra:
  run:
    dir: .
  output_subdir: null
  sweep:
    subdir: .
  job:
    chdir: false
