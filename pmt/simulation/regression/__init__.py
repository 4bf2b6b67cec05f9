"""The kind of study whose design draws X and y, and whose estimators return coefficients."""
