"""The path by which released configs and pickles name this class."""

from pmt._migrations.negative_binomial_mt import NegativeBinomialMT

__all__ = ["NegativeBinomialMT"]
