defaults: [mt_lasso, _self_]
_target_: pmt.RQLRegressor
study: {label: RQL lasso, colour: "#009E73", marker: "^"}
