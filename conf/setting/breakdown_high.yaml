# AVY2 (mean count 12) with up to 45% of outliers.
defaults: [breakdown_low, _self_]
intercept: 2.0
study: {label: high counts}
