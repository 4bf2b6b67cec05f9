defaults: [mt_lasso, _self_]
penalty: bridge
penalty_shape: 0.5
study: {label: MT bridge 0.5, colour: "#882255", marker: p}
