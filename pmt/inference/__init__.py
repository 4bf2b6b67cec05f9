"""Standard errors, tests and intervals. docs/inference.md has the method."""

from pmt.inference.breakdown import breakdown_bound
from pmt.inference.sandwich import MixtureSandwich, Sandwich

__all__ = ["MixtureSandwich", "Sandwich", "breakdown_bound"]  # released pickles name these paths
