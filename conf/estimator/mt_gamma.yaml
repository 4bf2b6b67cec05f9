defaults: [mt_lasso, _self_]
family: gamma
standardize: robust
