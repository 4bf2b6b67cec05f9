defaults: [mt_lasso, _self_]
penalty: scad
study: {label: MT SCAD, colour: "#999933", marker: "<"}
