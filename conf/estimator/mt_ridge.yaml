defaults: [mt_lasso, _self_]
penalty: ridge
study: {label: MT ridge, colour: "#56B4E9", marker: D}
