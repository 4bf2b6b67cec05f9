"""From checked data to coefficients: the objectives, the paper's search, and our averaging."""
