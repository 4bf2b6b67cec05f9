"""The MT paper's comparison of estimators, on a table that has been analysed."""
