defaults: [unseen_mixed, _self_]
slopes: {x50: 0.2, x60: -0.2, x70: 0.25, x80: -0.25, x90: 0.2}  # added to the ten
study: {label: fifteen slopes}
