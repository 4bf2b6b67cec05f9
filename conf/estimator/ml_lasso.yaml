defaults: [mt_lasso, _self_]
_target_: pmt.MLRegressor
study: {label: ML lasso, colour: "#D55E00", marker: s}
