defaults: [ml_lasso, _self_]
family: gaussian
