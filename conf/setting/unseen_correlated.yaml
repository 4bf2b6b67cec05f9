defaults: [unseen_mixed, _self_]
correlation: 0.8
study: {label: correlation 0.8}
