# Results that were computed elsewhere, in place of a store: see pmt.simulation.Results.
frame:
  path: null  # a CSV or Parquet file with a row for each fit
  by: []  # the columns of the factors
  estimator: null  # the column that names the method
  truth: null  # a number or a column
  null_value: null
  columns: {}  # your names for our columns, as in frame.columns.estimate=theta
  outputs: []  # further columns to average or count
