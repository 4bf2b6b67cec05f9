defaults: [mt_lasso, _self_]
relax: true
study: {label: relaxed MT, colour: "#CC79A7", marker: P}
