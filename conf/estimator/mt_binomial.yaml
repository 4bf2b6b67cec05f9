defaults: [mt_lasso, _self_]
family: binomial
standardize: robust
