"""Further measures of a fit. Each is a function from a `Fit` to a number."""

from collections.abc import Callable
from dataclasses import dataclass, field

from pmt.arrays import FloatArray
from pmt.objective.families import Family, Poisson, resolve_family
from pmt.runtime.targets import Record

Data = tuple[FloatArray, FloatArray]

_LARGEST_RATIO = 2  # between the mean count and that of the true coefficients under the log link


@dataclass(frozen=True)
class Fit:
    """What a measure may look at.

    Attributes
    ----------
    estimate, truth : ndarray of shape (p + 1,)
        The intercept, then the slopes.
    model
        The fitted estimator.
    X, y
        The sample, with its outliers.
    design
    cell : dict
        n, p, epsilon, y0 and any further factors.
    fresh : (X, y)
        At least 1000 further clean rows, the same for every estimator.
    """

    estimate: FloatArray
    truth: FloatArray
    model: object
    X: FloatArray
    y: FloatArray
    design: object
    cell: Record
    _draw_fresh: Callable[[], Data] = field(repr=False)

    @property
    def fresh(self) -> Data:
        """See the class."""
        return self._draw_fresh()


Measure = Callable[[Fit], float]


def _family(fit: Fit) -> Family:
    """Return the design's `family`; without one, Poisson, if the samples bear that out."""
    if isinstance(family := getattr(fit.design, "family", None), Family | str):
        return resolve_family(family)
    X, y = fit.fresh
    expected = Poisson().mean(fit.truth[0] + X @ fit.truth[1:]).mean()
    are_counts = (y >= 0).all() and (y == y.round()).all() and y.max() > 1
    if not (are_counts and expected / _LARGEST_RATIO < y.mean() < expected * _LARGEST_RATIO):
        raise ValueError(
            "the responses are no counts with a log-linear mean. Give the design an attribute "
            "`family`, such as pmt.Gaussian() or pmt.Binomial()."
        )
    return Poisson()


def prediction_error(fit: Fit) -> float:
    """Return the mean deviance on fresh clean rows, under the design's `family`.

    A design of log-linear counts needs none: it gets Poisson's deviance.
    """
    X, y = fit.fresh
    return float(_family(fit).deviance(y, fit.estimate[0] + X @ fit.estimate[1:]).mean())


BUILT_IN = {"prediction_error": "pmt.simulation.measures.prediction_error"}  # as in stored ids


def describe(measures: object) -> dict[str, Record]:
    """Give each measure of a config a name and a `_target_`.

    The config holds a dotted path, a list of them, or a mapping from names to paths or `_target_`s.
    """
    if not isinstance(measures, dict):
        paths = measures if isinstance(measures, list) else [measures] * (measures is not None)
        measures = {str(path).rpartition(".")[2]: str(path) for path in paths}
    return {
        str(name): own if isinstance(own, dict) else {"_target_": BUILT_IN.get(own, own)}
        for name, own in measures.items()
    }
