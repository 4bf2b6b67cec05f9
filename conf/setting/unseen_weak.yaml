defaults: [unseen_mixed, _self_]
slopes:
  {x1: 0.1, x2: -0.1, x5: 0.08, x9: -0.08, x10: 0.1, x14: 0.07, x20: -0.07, x21: -0.1, x30: 0.08,
   x40: -0.08}
study: {label: weak signals}
