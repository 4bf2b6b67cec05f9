"""The formulas of `solver.loss`, by number. Naming one does not load numba."""

BISQUARE, SMOOTH, SQUARES, POISSON, LOGISTIC, GAMMA, QUASI, HUBER, BOUNDED_GAMMA = range(9)
