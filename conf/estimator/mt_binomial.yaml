defaults: [mt_lasso, _self_]
family: binomial
standardize: robust
study: {label: MT lasso, colour: "#0072B2", marker: o}
