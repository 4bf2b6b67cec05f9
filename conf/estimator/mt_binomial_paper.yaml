defaults: [mt_binomial, _self_]
c: 4.685  # with any c, the loss is the paper's
study: {label: "MT lasso, the paper's loss", colour: "#CC79A7", marker: D}
