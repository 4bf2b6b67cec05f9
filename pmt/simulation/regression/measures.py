"""The built-in measure of a regression's `Fit`: its error of prediction."""

from pmt.fitting.objective.families import Family, Poisson, resolve_family
from pmt.simulation.define.contracts import Fit

_LARGEST_RATIO = 2  # between the mean count and that of the true coefficients under the log link


def _family(fit: Fit) -> Family:
    """Return the design's `family`; without one, Poisson, if the samples bear that out."""
    family = getattr(fit.data, "family", None) or getattr(fit.design, "family", None)
    if isinstance(family, Family | str):
        return resolve_family(family)
    X, y = fit.fresh
    expected = Poisson().mean(fit.truth[0] + X @ fit.truth[1:]).mean()
    are_counts = (y >= 0).all() and (y == y.round()).all() and y.max() > 1
    if not (are_counts and expected / _LARGEST_RATIO < y.mean() < expected * _LARGEST_RATIO):
        raise ValueError(
            "the responses are no counts with a log-linear mean. Give the design or its data a "
            "`family`, such as pmt.Gaussian() or pmt.Binomial()."
        )
    return Poisson()


def prediction_error(fit: Fit) -> float:
    """Return the mean deviance on fresh clean rows, under the design's `family`.

    A design of log-linear counts needs none: it gets Poisson's deviance.
    """
    X, y = fit.fresh
    return float(_family(fit).deviance(y, fit.estimate[0] + X @ fit.estimate[1:]).mean())
