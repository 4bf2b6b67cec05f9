"""The stages of `RobustCountRegressor`."""
