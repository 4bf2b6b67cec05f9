_target_: own_trial.draw
grid: {n: 6, shift: [0, 1]}
study: {truth: {control: 0, treated: shift}, estimators: [t_intervals]}
