_target_: pmt.RobustCountRegressor
zeros: errors  # as the paper's designs define them: the truth is the model without them
standardize: classical  # these two as for the others, whose start it can then share
tol: 1.0e-5
study: {label: robust count, colour: "#332288", marker: X}
