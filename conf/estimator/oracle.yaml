# Not an estimator that anyone could use: it is given the true variables and the clean sample.
_target_: pmt.MLRegressor
penalty: null
study: {label: oracle, colour: "#000000", marker: "*", oracle: true}
