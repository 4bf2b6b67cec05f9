# What a figure and a table have in common.
defaults:
  - common
  - frame
  - _self_

measure: mse  # a table may have several
file: null
settings: null  # `setting=` means the same; null: those of the study
estimators: null  # in their order
where: {}  # a level of a factor, or several in their order, as in where.sd=3
n: null  # these four are short for where.n and so on
p: null
epsilon: null
y0: null
labels: {}  # other names, as in labels.sd='$\sigma$'
summarise: true  # false: leave the store alone, and use the summaries in results/
seed: null
level: 0.95
unconverged: keep
extra: {}
reference: null
worst: null  # a factor, over whose levels the worst value is shown
relative_to: null  # an estimator, to whose values the others' are ratios
published: true  # show the published estimators beside your own; false; or a folder that has results/
