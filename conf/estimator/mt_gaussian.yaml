defaults: [mt_lasso, _self_]
family: gaussian
standardize: robust
