# Figures, tables and verdicts: python -m experiments.report
defaults:
  - common
  - frame
  - _self_

summarise: true  # false: leave the store alone, and draw from the summaries in results/
overwrite: false  # true: replace results that this store cannot rebuild
parts: null  # summarise only these, as in [study,far]; null: all that the store has
seed: null  # null: that of the latest run
reps: null  # use only the first so many replications; null: all that are stored
n_jobs: all
level: 0.95  # of the intervals; tests are at one minus this
unconverged: keep  # or drop; or common: only samples on which every estimator converged
extra: {}  # further summaries, as in extra.q90=mine.q90
paired: []  # measures that get paired differences, beside the MSE
anova: []  # measures that get an analysis of variance
published: true  # show the published estimators beside your own; false; or a folder that has results/
files: null  # write each figure and table as files too; null: only for the paper's report

# Estimators that share a figure.
paper:
  ridge: [mt_ridge, ml_ridge]
  lasso: [mt_lasso, ml_lasso, rql_lasso]
relaxed: [mt_relaxed, mt_lasso, oracle]
robust_count: [robust_count, mt_relaxed, oracle]
reference: mt_lasso  # paired differences are shown against it

headline:
  - {setting: AVY, p: 50, n: 100, epsilon: 0.1}
  - {setting: AMR, p: 1600, n: 50, epsilon: 0.1}
relaxed_ratios: {setting: [AMR], epsilon: [0.1], y0: [10, 100]}  # the cells of that table
without_selection_tables: [AVY, AVY2]
