# The paper's study: python -m experiments.run
defaults:
  - common
  - _self_

settings: [AVY, AVY2, AMR]  # files in setting/; `setting=` means the same
estimators: null  # files in estimator/; null: the setting's own list, or else the one below
default_estimators: [mt_lasso, mt_ridge, ml_lasso, ml_ridge, rql_lasso, oracle]

# A value or a list replaces that axis of each setting's grid. epsilon=0 is the clean cell.
n: null
p: null
epsilon: null
y0: null
grid: {}  # the same for any argument of the design, as in grid.correlation=[0,0.5]

tuning: {}  # an estimator's arguments as factors, as in tuning.mt_lasso.c=[2,3]
measures: null  # further ones, as in [prediction_error,mine.largest_error]
coefficients: null  # all: store every estimate, not only those of the true model

reps: 1000  # or a range, such as 500-999
mcse: {}  # stop a cell once it is this precise, as in mcse.coverage=0.005; reps is then the most
level: 0.95  # like the next two, only for those measures; see report.yaml
unconverged: keep
extra: {}
seed: 231204661  # the paper's arXiv number

n_jobs: all  # all the CPUs allotted, or a number
shard: null  # i/K with i from 0; none: all; auto or null: this task's share of an array
timeout: null  # seconds for one fit of an estimator that is not ours
retry: false  # compute the stored failures again
backend: loky  # or dask
dask:
  address: null  # of a running scheduler; null starts a local cluster

# Changes to single files, such as estimator.mt_lasso.c=3 or setting.AMR.correlation=0.8.
setting: {}
estimator: {}
