defaults: [mt_lasso, _self_]
penalty: elasticnet
l1_ratio: 0.5
study: {label: MT elastic net, colour: "#332288", marker: h}
