defaults: [unseen_mixed, _self_]
intercept: 0.0
study: {label: low counts}
