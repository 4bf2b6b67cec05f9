"""What the sampler needs of each family. The dispersion is 1 / size, 1 / shape or the variance."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from pmt._kernels.loops.densities import count_masses
from pmt._kernels.loops.mixture import SMALLEST_SIZE
from pmt.arrays import FloatArray
from pmt.fitting.objective.mixture import Counts

_WIDEST_ETA = 100.0
_SCATTER = 8.0  # the width of a continuous response's scattered outliers, in standard deviations
_NO_SHIFT = np.zeros(1)


def _cauchy(residuals: FloatArray, width: float) -> FloatArray:
    return width / math.pi / (width**2 + residuals**2)


class Response(ABC):
    """The responses of one sample, and their frequencies."""

    unit = 1.0  # of the linear predictor: the size of a large standardized slope
    has_log_link = True
    dispersions = (1e-6, 100.0)  # its prior's range; with less, rounding ruins an exact fit

    def __init__(self, y: FloatArray, frequencies: FloatArray) -> None:
        self.y, self.frequencies, self.n = y, frequencies, float(frequencies.sum())

    @abstractmethod
    def densities(
        self, eta: FloatArray, dispersions: FloatArray, shifts: FloatArray = _NO_SHIFT
    ) -> FloatArray:
        """Return the rows' densities if regular: a line for each dispersion or shift of eta."""

    def density(self, eta: FloatArray, dispersion: float) -> FloatArray:
        """Return each row's density as a regular row, at one dispersion."""
        return self.densities(eta, np.array([dispersion]))[0]

    @abstractmethod
    def scattered(self, eta: FloatArray, dispersion: float) -> FloatArray:
        """Return the density of each row as an outlier that could lie anywhere."""

    @abstractmethod
    def derivatives(self, eta: FloatArray, dispersion: float) -> tuple[FloatArray, FloatArray]:
        """Return the first derivative of the log density in eta, and minus the second."""


class CountResponse(Response):
    """Negative binomial counts. A dispersion of 0 is Poisson."""

    def __init__(self, counts: Counts) -> None:
        super().__init__(counts.y, counts.weights)
        self._counts, self._flat = counts.bound, np.exp(counts.outlier_log_mass)
        typical = math.expm1(counts.weights @ np.log1p(counts.y) / self.n)
        self.dispersions = (0.1 / max(typical, 20), 1 / SMALLEST_SIZE)

    def densities(
        self, eta: FloatArray, dispersions: FloatArray, shifts: FloatArray = _NO_SHIFT
    ) -> FloatArray:
        return count_masses(self._counts, eta, shifts, dispersions)

    def scattered(self, eta: FloatArray, dispersion: float) -> FloatArray:
        return self._flat

    def derivatives(self, eta: FloatArray, dispersion: float) -> tuple[FloatArray, FloatArray]:
        mean = np.exp(np.minimum(eta, _WIDEST_ETA))
        if not dispersion:
            return self.y - mean, mean
        over_poisson = 1 + dispersion * mean
        return (self.y - mean) / over_poisson, mean * (1 + dispersion * self.y) / over_poisson**2


class GammaResponse(Response):
    """Positive amounts. The densities are those of log y."""

    def __init__(self, y: FloatArray, frequencies: FloatArray) -> None:
        super().__init__(y, frequencies)
        self._log_y = np.log(y)

    def _log_ratios(self, eta: FloatArray) -> FloatArray:
        return np.minimum(self._log_y - eta, _WIDEST_ETA)

    def densities(
        self, eta: FloatArray, dispersions: FloatArray, shifts: FloatArray = _NO_SHIFT
    ) -> FloatArray:
        shape, logs = 1 / dispersions[:, None], self._log_ratios(eta + shifts[:, None])
        return np.exp(shape * (logs - np.exp(logs) + np.log(shape)) - special.gammaln(shape))

    def scattered(self, eta: FloatArray, dispersion: float) -> FloatArray:
        return _cauchy(self._log_y - eta, _SCATTER * math.sqrt(dispersion))

    def derivatives(self, eta: FloatArray, dispersion: float) -> tuple[FloatArray, FloatArray]:
        ratios = np.exp(self._log_ratios(eta))
        return (ratios - 1) / dispersion, ratios / dispersion


class GaussianResponse(Response):
    """Measurements. The densities are those of y / unit."""

    has_log_link = False

    def __init__(self, y: FloatArray, frequencies: FloatArray, unit: float) -> None:
        super().__init__(y, frequencies)
        self.unit, self.dispersions = unit, (1e-8 * unit**2, 1e6 * unit**2)

    def densities(
        self, eta: FloatArray, dispersions: FloatArray, shifts: FloatArray = _NO_SHIFT
    ) -> FloatArray:
        variance, residuals = dispersions[:, None], self.y - eta - shifts[:, None]
        return self.unit * np.exp(-(residuals**2) / (2 * variance)) / np.sqrt(math.tau * variance)

    def scattered(self, eta: FloatArray, dispersion: float) -> FloatArray:
        return self.unit * _cauchy(self.y - eta, _SCATTER * math.sqrt(dispersion))

    def derivatives(self, eta: FloatArray, dispersion: float) -> tuple[FloatArray, FloatArray]:
        return (self.y - eta) / dispersion, np.full(len(eta), 1 / dispersion)


class BinomialResponse(Response):
    """Successes among each row's trials. It has no dispersion."""

    unit, has_log_link = 2.0, False

    def __init__(self, y: FloatArray, frequencies: FloatArray, trials: FloatArray) -> None:
        super().__init__(y, frequencies)
        self._trials = trials
        self._log_ways = -np.log(trials + 1) - special.betaln(y + 1, trials - y + 1)

    def densities(
        self, eta: FloatArray, dispersions: FloatArray, shifts: FloatArray = _NO_SHIFT
    ) -> FloatArray:
        eta = eta + shifts[:, None]
        return np.exp(self._log_ways + self.y * eta - self._trials * np.logaddexp(0, eta))

    def scattered(self, eta: FloatArray, dispersion: float) -> FloatArray:
        return 1 / (self._trials + 1)

    def derivatives(self, eta: FloatArray, dispersion: float) -> tuple[FloatArray, FloatArray]:
        mean = self._trials * special.expit(eta)
        return self.y - mean, mean * special.expit(-eta)
