"""The Monte Carlo study and the case study. Public: the commands, and `designs.PoissonDesign`."""
