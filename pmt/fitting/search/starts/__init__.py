"""Robust starting values for a loss with several minima."""
