defaults: [mt_lasso, _self_]
_target_: pmt.MLRegressor
penalty: ridge
study: {label: ML ridge, colour: "#E69F00", marker: v}
