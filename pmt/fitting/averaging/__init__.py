"""The averaged model behind `RobustRegressor`. docs/robust.md states it in formulas."""
