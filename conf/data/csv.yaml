# Your own table, as delimited text or .xlsx.
name: csv
path: null
response: null  # the column of counts
exposure: null  # a positive column, such as time at risk; its log becomes the offset
drop: []  # columns to leave out

# These settle what the file leaves open.
categorical: []  # columns to treat as categories, whatever they hold
numeric: []  # columns to keep although they look like row numbers
na: []  # further spellings of a missing value
encoding: null
delimiter: null
decimal: null  # point or comma
sheet: null

calibrate: true
standardize: robust
