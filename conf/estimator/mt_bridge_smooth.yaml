defaults: [mt_lasso, _self_]
penalty: bridge
penalty_shape: 1.5
study: {label: MT bridge 1.5, colour: "#6699CC", marker: d}
