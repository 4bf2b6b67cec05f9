defaults: [mt_lasso, _self_]
family: poisson
standardize: robust
