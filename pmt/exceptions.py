"""Warnings that pmt adds to scikit-learn's `ConvergenceWarning`."""


class DataWarning(UserWarning):
    """The data do not suit the model: rates for counts, aliased columns, most rows rejected."""


class PathEndWarning(UserWarning):
    """Tuning chose the smallest strength on the path, so a smaller one might be better."""
