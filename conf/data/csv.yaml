# Your own table, as delimited text, .xlsx, Stata, SPSS, SAS, R or Parquet; compressed or not.
name: csv
path: null
response: null  # the column of counts
exposure: null  # a positive column, such as time at risk; its log becomes the offset
weights: null  # sampling weights: one over each row's chance of being sampled
formula: null  # such as "arm * sex + bs(age, df=4) + C(year)"; null takes every column

# These are assumed from the table, unless you name a column or say none.
groups: null  # the column whose rows depend on each other, such as a clinic
time: null  # dates or numbers
frequency: null  # how many cases each row stands for

drop: []  # columns to leave out

# These settle what the file leaves open.
categorical: []  # columns to treat as categories, whatever they hold
numeric: []  # columns to keep although they look like identifiers or dates
na: []  # further spellings of a missing value
not_na: []  # spellings that are levels of a text column, such as NA for North America
case: null  # keep or merge the levels that differ only in case or form
ragged: false  # true: a short line lacks only its last cells
encoding: null
delimiter: null
decimal: null  # point or comma
sheet: null

calibrate: true
standardize: robust
