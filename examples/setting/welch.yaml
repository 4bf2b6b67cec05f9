_target_: welch.draw
grid: {n: [5, 10, 20], sd: [1, 3], effect: [0, 1]}
study: {truth: effect, estimators: [student, welch]}
