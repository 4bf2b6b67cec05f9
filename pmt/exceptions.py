"""Errors and warnings that pmt adds to scikit-learn's."""


class ArgumentError(ValueError):
    """An estimator's argument is impossible, whatever the data."""


class UserError(Exception):
    """A mistake in a command, a config, a table or the file system, which the user can mend."""


class DataWarning(UserWarning):
    """The data do not suit the model.

    It is raised for rates given as counts, collinear or undetermined columns, overdispersion, over
    a quarter of the rows rejected, a pattern among those, a group whose mean is missed, wild
    extrapolation, and a forgotten offset.
    """


class PathEndWarning(UserWarning):
    """Tuning chose the smallest strength on the path, so a smaller one might be better."""
