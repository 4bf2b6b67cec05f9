defaults: [mt_lasso, _self_]
penalty: sign
study: {label: MT sign, colour: "#117733", marker: X}
