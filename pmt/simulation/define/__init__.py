"""What a study is: its settings, estimators and grid, and the ids that tie results to them."""
