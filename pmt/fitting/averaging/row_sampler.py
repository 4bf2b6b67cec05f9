"""The rows' side of the averaged model: the dispersion, and two kinds of outlier.

Scattered outliers could lie anywhere. Under a log link, inflated ones have the family's own
distribution, with another dispersion, and either a multiple of the row's mean or one high mean.
"""

import bisect
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmt._kernels.loops.densities import TINY, log_likelihoods
from pmt.arrays import FloatArray
from pmt.fitting.averaging.responses import BinomialResponse, Response

_FEWEST, MOST_SHARE = 0.004, 0.3  # of either kind of outlier; in a large sample, one row at least
WIDTHS = (1e-3, 1.5)  # the range of the inflated outliers' dispersion
_MEANS = (1e-150, 1e150)  # and of their mean, or its multiple
_STEPS = np.arange(-3.0, 4.0)  # of the lattice on which a parameter is drawn
_LARGEST_SPACING = 0.7
_LONG_TAIL = 0.2  # a dispersion
_TRUSTED_WIDTH = 0.1  # inflated outliers inform the slopes as if at least this dispersed
_INFLATION_PRICE = 2.5  # in log-likelihood, for having fitted their place and width


class Parameter(NamedTuple):
    """A positive number that the model may also lack. It keeps a value, for when it comes back."""

    latent: float
    is_present: bool = True

    @property
    def value(self) -> float:
        """The parameter's value, which is 0 if it is absent."""
        return self.latent if self.is_present else 0.0


class Mixture(NamedTuple):
    """The parameters of the rows. An inflated outlier has the log mean `place + follows * eta`."""

    dispersion: Parameter
    scattered: Parameter  # the share of the rows
    inflated: Parameter = Parameter(0.02, False)
    follows: bool = True
    place: float = math.log(20)
    width: float = 1.0


class Classes(NamedTuple):
    """Each row's probabilities, given its response."""

    regular: FloatArray
    inflated: FloatArray
    counted: FloatArray  # regular, and no extra zero


@dataclass(frozen=True)
class RowModel:
    """What stays fixed. `zeros` is each row's probability of an extra zero, if there are any."""

    response: Response
    has_outliers: bool
    estimates_dispersion: bool
    may_be_poisson: bool = False
    zeros: FloatArray | None = None

    @property
    def has_inflated(self) -> bool:
        """Whether the family has outliers that follow the mean."""
        return self.has_outliers and self.response.has_log_link

    @property
    def has_wrong_labels(self) -> bool:
        """Whether the outliers are those of a binomial response."""
        return self.has_outliers and isinstance(self.response, BinomialResponse)

    @property
    def shares(self) -> tuple[float, float]:
        """The range of the prior of a share of outliers."""
        return min(_FEWEST, 1 / self.response.n), MOST_SHARE

    def regular_densities(self, eta: FloatArray, dispersions: FloatArray) -> FloatArray:
        """Return a line for each dispersion, with any extra zeros in it."""
        densities = self.response.densities(eta, dispersions)
        if self.zeros is None:
            return densities
        return (1 - self.zeros) * densities + self.zeros * (self.response.y == 0)

    def inflated_density(self, eta: FloatArray, mixture: Mixture) -> FloatArray:
        """Return each row's density as an outlier that follows the mean."""
        return self.response.density(mixture.place + mixture.follows * eta, mixture.width)

    def classes(self, mixture: Mixture, f: FloatArray, g: FloatArray, h: FloatArray) -> Classes:
        """Apply Bayes's rule to the regular, scattered and inflated densities."""
        scattered, inflated = mixture.scattered.value, mixture.inflated.value
        wrong = scattered * g + inflated * h
        whole = (1 - scattered - inflated) * f + wrong + TINY
        counted = regular = 1 - wrong / whole
        if self.zeros is not None:
            counted = regular * (1 - self.zeros * (self.response.y == 0) / (f + TINY))
        return Classes(regular, inflated * h / whole, counted)

    def derivatives(
        self, mixture: Mixture, classes: Classes, eta: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return each row's score in eta and its curvature, weighted by the classes.

        Outliers that follow the mean stay in. Dropping them flattens the slopes of small counts.
        """
        response = self.response
        weights = response.frequencies * classes.counted
        score, curvature = response.derivatives(eta, mixture.dispersion.value)
        score, curvature = weights * score, weights * curvature
        if mixture.inflated.is_present and mixture.follows:
            weights = response.frequencies * classes.inflated
            of_outliers = response.derivatives(
                eta + mixture.place, max(mixture.width, _TRUSTED_WIDTH)
            )
            score, curvature = (
                score + weights * of_outliers[0],
                curvature + weights * of_outliers[1],
            )
        return score, curvature


def _least_place(mixture: Mixture, high_eta: float) -> float:
    """Return the lowest place of inflated outliers. Any nearer, they would be a second tail.

    `high_eta` is the upper quartile of the linear predictor.
    """
    factor = (4 + 3 * mixture.dispersion.value) * (1 + mixture.width)
    return math.log(factor) + (0.0 if mixture.follows else high_eta)


def is_near(mixture: Mixture, high_eta: float) -> bool:
    """Tell whether there are inflated outliers that could well be the end of a long tail."""
    are_present = mixture.inflated.is_present and mixture.dispersion.value > _LONG_TAIL
    return are_present and mixture.place - _least_place(mixture, high_eta) < math.log(2)


def inflation_price(mixture: Mixture, high_eta: float) -> float:
    """Return what inflated outliers must gain in log-likelihood. It is highest for near ones."""
    beyond = mixture.place - _least_place(mixture, high_eta)
    return _INFLATION_PRICE - 3 * math.log(min(max(beyond, 1e-300), 1))


class RowSampler:
    """Draws each parameter in turn, with the rows' classes summed out."""

    def __init__(self, model: RowModel, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng

    def _log_likelihoods(
        self, rest: FloatArray, shares: FloatArray | float, densities: FloatArray
    ) -> FloatArray:
        shares, densities = np.array(shares, ndmin=1), densities.reshape(-1, len(rest))
        return log_likelihoods(rest, shares, densities, self.model.response.frequencies)

    def _draw(
        self,
        now: float,
        limits: tuple[float, float],
        log_likelihood: Callable[[FloatArray], FloatArray],
        *,
        may_be_absent: bool = False,
        price: float = 0.0,
    ) -> Parameter:
        """Draw from a lattice of random spacing around the present value.

        The prior is flat in the log, between the limits. If the parameter `may_be_absent`, it has
        half its mass at 0, and any other value is charged the `price`.
        """
        (low, high), (coarseness, which, whether) = limits, self.rng.random(3).tolist()
        finest = min(self.model.response.n**-0.5, _LARGEST_SPACING)
        spacing = finest ** (1 - coarseness) * _LARGEST_SPACING**coarseness
        lattice = (min(max(now, low), high) * np.exp(spacing * _STEPS)).tolist()
        values = [value for value in lattice if low <= value <= high]
        scores = log_likelihood(np.array(values + ([0.0] if may_be_absent else []))).tolist()
        absent = scores.pop() if may_be_absent else -math.inf
        top = max(scores)
        weights = list(itertools.accumulate(math.exp(score - top) for score in scores))
        value = values[bisect.bisect_left(weights, which * weights[-1])]
        evidence = weights[-1] * spacing / math.log(high / low)
        against = math.exp(min(absent - top + price, 100))
        return Parameter(value, whether * (evidence + against) <= evidence)

    def _share(
        self, now: Parameter, rest: FloatArray, gain: FloatArray, price: float = 0.0
    ) -> Parameter:
        """`rest` is the density without these outliers, and `gain` theirs less the regular one."""
        return self._draw(
            now.latent,
            self.model.shares,
            lambda shares: self._log_likelihoods(rest, shares, gain),
            may_be_absent=True,
            price=price,
        )

    def _inflation(
        self, now: Mixture, eta: FloatArray, rest: FloatArray, high_eta: float
    ) -> Mixture:
        """Draw the place and the width. `rest` is the density of all the other classes."""
        response, share, base = self.model.response, now.inflated.value, now.follows * eta

        def at_means(means: FloatArray) -> FloatArray:
            densities = response.densities(base, np.array([now.width]), places := np.log(means))
            prices = [
                inflation_price(now._replace(place=tried), high_eta) for tried in places.tolist()
            ]
            return self._log_likelihoods(rest, share, densities) - prices

        def at_widths(widths: FloatArray) -> FloatArray:
            densities = response.densities(base + now.place, widths)
            prices = [
                inflation_price(now._replace(width=tried), high_eta) for tried in widths.tolist()
            ]
            return self._log_likelihoods(rest, share, densities) - prices

        now = now._replace(place=math.log(self._draw(math.exp(now.place), _MEANS, at_means).value))
        return now._replace(width=self._draw(now.width, WIDTHS, at_widths).value)

    def step(self, now: Mixture, eta: FloatArray, high_eta: float) -> tuple[Mixture, Classes]:
        """Draw every parameter once, at this linear predictor."""
        model, scattered, inflated = self.model, now.scattered.value, now.inflated.value
        g = model.response.scattered(eta, now.dispersion.value)
        h = model.inflated_density(eta, now) if model.has_inflated else g
        if model.estimates_dispersion:
            wrong, share = scattered * g + inflated * h, 1 - scattered - inflated
            dispersion = self._draw(
                now.dispersion.latent,
                model.response.dispersions,
                lambda tried: self._log_likelihoods(
                    wrong, share, model.regular_densities(eta, tried)
                ),
                may_be_absent=model.may_be_poisson,
            )
            now = now._replace(dispersion=dispersion)
        f = model.regular_densities(eta, np.array([now.dispersion.value]))[0]
        if model.has_outliers:
            now = now._replace(scattered=self._share(now.scattered, f + inflated * (h - f), g - f))
        if model.has_inflated:
            rest = f + now.scattered.value * (g - f)
            price = inflation_price(now, high_eta)
            now = now._replace(inflated=self._share(now.inflated, rest, h - f, price))
            if now.inflated.is_present:
                now = self._inflation(now, eta, rest - now.inflated.value * f, high_eta)
                h = model.inflated_density(eta, now)
        return now, model.classes(now, f, g, h)
