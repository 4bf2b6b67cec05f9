"""Response distributions with known dispersion, each with its variance-stabilizing transformation.

Poisson's transformation is sqrt(y), with variance near 1/4. The others are scaled to variance 1.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from scipy import special

from pmt._kernels.solver import kinds
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.exceptions import ArgumentError
from pmt.pickling import Stored

if TYPE_CHECKING:  # a design names a family, and need not wait for numba
    from pmt._kernels.solver.structures import Spline

_ATOMS = 240  # values over which an expectation is summed; enough for m to 1e-6
_NEGLIGIBLE = 1e-14  # the probability that is left out of each tail
_LARGEST_EXPONENT = 600.0  # its exponential, even times a count, is still a double
_LARGEST_MEAN = 1e18  # NumPy draws no Poisson counts beyond about this
_OFF_BOUNDARY = 0.4  # a count of 0 has no link, and starts as this


class Tail(NamedTuple):
    """Beyond `edge`, a function nears `level + slope eta + root exp(eta / 2)`.

    It does so at the exponential `rate`. A `level` of None is read off the tabulated values.
    """

    edge: float
    level: float | None
    slope: float = 0.0
    root: float = 0.0
    rate: float = 1.0


class SolverLoss(NamedTuple):
    """One of the losses in `solver.loss`, with what it needs."""

    kind: int
    data: list[FloatArray]  # each with an entry for each row
    constant: float = 0.0
    spline: "Spline | None" = None
    slope: float = 0.0  # of a straight line, in place of a spline


class Family(Stored, ABC):
    """What the estimators need to know about a response distribution."""

    counts: ClassVar[bool] = True
    has_log_link: ClassVar[bool] = True
    default_c: ClassVar[float] = 4.685  # for the bisquare: 95% efficient at the normal

    @property
    def reference_eta(self) -> float:
        """A linear predictor at which the response is as nearly normal as it gets."""
        return self.tails()[1].edge

    def mean(self, eta: FloatArray) -> FloatArray:
        """Apply the inverse link."""
        return np.exp(np.minimum(eta, 700.0))

    def link(self, mean: FloatArray) -> FloatArray:
        """Apply the link."""
        return np.log(mean)

    def rough_eta(self, y: FloatArray) -> FloatArray:
        """Apply the link, after moving y off the boundary."""
        return self.link(y - _OFF_BOUNDARY * self.on_boundary(y))

    def invalid(self, y: FloatArray) -> tuple[Mask, str]:
        """Return a mask of impossible responses, and the rule that they break."""
        return y < 0, "non-negative"

    def on_boundary(self, y: FloatArray) -> IntArray:
        """Return -1 or 1 where only an infinite eta of that sign fits y, and otherwise 0."""
        return -1 * (y == 0) * self.counts

    @abstractmethod
    def transform(self, y: FloatArray) -> FloatArray:
        """Stabilize the variance."""

    @abstractmethod
    def deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        """Return twice the log-likelihood ratio of each row."""

    @abstractmethod
    def sample(self, eta: FloatArray, rng: np.random.Generator) -> FloatArray | IntArray:
        """Draw responses."""

    @abstractmethod
    def atoms(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For a column of eta, return rows of values, their log masses and their scores.

        The masses, once normalised, give expectations. A score is d log f / d eta.
        """

    @abstractmethod
    def tails(self) -> tuple[Tail, Tail]:
        """Describe m(eta) below and above the tabulated range."""

    def likelihood(self, y: FloatArray) -> SolverLoss:
        """Express half the deviance by one of the solver's formulas. Only ML needs this."""
        raise ArgumentError(f"family={self!r} has no maximum likelihood loss.")

    def baseline(self, y: FloatArray) -> FloatArray:
        """Return what ML's reported objective adds to half the deviance."""
        return np.zeros(len(y))

    def _require_positive(self, name: str) -> None:
        value = getattr(self, name)
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise ArgumentError(
                f"{type(self).__name__}: {name}={value!r} must be a positive number."
            )


def _lattice(mean: FloatArray, variance: FloatArray, largest: float) -> FloatArray:
    """Integers that cover a bell-shaped distribution: all of them, or an even stride."""
    reach = 7.5 * np.sqrt(variance) + 15  # the constant covers the skewness at small means
    low, high = np.maximum(np.floor(mean - reach), 0), np.minimum(mean + reach, largest)
    stride = np.maximum(np.ceil((high - low) / (_ATOMS - 1)), 1)
    return low + stride * np.arange(min(_ATOMS, largest + 1))


@dataclass(frozen=True)
class Poisson(Family, public="pmt"):
    """Counts with variance mu and the log link; t(y) = sqrt(y)."""

    default_c: ClassVar[float] = 2.3

    def transform(self, y: FloatArray) -> FloatArray:
        return np.sqrt(y)

    def deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        log_ratio = np.minimum(eta, _LARGEST_EXPONENT) - np.log(np.where(y > 0, y, 1.0))
        return 2 * np.where(y > 0, y * (np.expm1(log_ratio) - log_ratio), np.exp(log_ratio))

    def sample(self, eta: FloatArray, rng: np.random.Generator) -> FloatArray | IntArray:
        return rng.poisson(np.minimum(self.mean(eta), _LARGEST_MEAN))

    def atoms(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        mu = np.exp(eta)
        y = _lattice(mu, mu, math.inf)
        return y, y * eta - special.gammaln(y + 1), y - mu

    def tails(self) -> tuple[Tail, Tail]:
        return Tail(edge=-12.0, level=0.0), Tail(edge=10.0, level=0.0, root=1.0, rate=0.5)

    def likelihood(self, y: FloatArray) -> SolverLoss:
        return SolverLoss(kinds.POISSON, [y, np.log(y + (y == 0))])

    def baseline(self, y: FloatArray) -> FloatArray:
        return y - y * np.log(y + (y == 0))


@dataclass(frozen=True)
class Binomial(Family, public="pmt"):
    """Successes in `trials` trials, with the logit link; t(y) = 2 sqrt(N) arcsin sqrt(y / N)."""

    trials: int = 1
    has_log_link: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if np.ndim(self.trials):
            raise ArgumentError(
                "Binomial: trials must be one number. For trials that vary by row, use "
                "family='binomial' with y=successes / trials and sample_weight=trials."
            )
        self._require_positive("trials")
        if self.trials != int(self.trials):
            raise ArgumentError(f"Binomial: trials={self.trials!r} must be a whole number.")

    @property
    def reference_eta(self) -> float:
        return 0.0

    def mean(self, eta: FloatArray) -> FloatArray:
        return self.trials * special.expit(eta)

    def link(self, mean: FloatArray) -> FloatArray:
        return special.logit(mean / self.trials)

    def invalid(self, y: FloatArray) -> tuple[Mask, str]:
        return (y < 0) | (y > self.trials), f"between 0 and trials={self.trials}"

    def on_boundary(self, y: FloatArray) -> IntArray:
        return 1 * (y == self.trials) - (y == 0)

    def transform(self, y: FloatArray) -> FloatArray:
        return 2 * math.sqrt(self.trials) * np.arcsin(np.sqrt(np.minimum(y / self.trials, 1)))

    def deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return _logistic_deviance(y, self.trials - y, eta)

    def sample(self, eta: FloatArray, rng: np.random.Generator) -> FloatArray | IntArray:
        return rng.binomial(int(self.trials), special.expit(eta))

    def atoms(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        y = _lattice(self.mean(eta), self.mean(eta) * special.expit(-eta), self.trials)
        ways = -special.gammaln(y + 1) - special.gammaln(np.maximum(self.trials - y + 1, 0))
        return y, ways + y * eta, y - self.mean(eta)

    def tails(self) -> tuple[Tail, Tail]:
        edge = float(math.ceil(12 + math.log(self.trials)))
        return Tail(-edge, level=0.0), Tail(edge, level=math.pi * math.sqrt(self.trials))

    def likelihood(self, y: FloatArray) -> SolverLoss:
        return _logistic(successes=y, failures=self.trials - y, shift=0.0)


@dataclass(frozen=True)
class NegativeBinomial(Family, public="pmt"):
    """Counts with variance mu + mu^2 / size and the log link.

    t(y) = 2 arcsinh(sqrt(y / size)) / sqrt(trigamma(size)).
    """

    size: float

    def __post_init__(self) -> None:
        self._require_positive("size")

    def transform(self, y: FloatArray) -> FloatArray:
        return 2 * np.arcsinh(np.sqrt(y / self.size)) / _log_gamma_sd(self.size)

    def deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return _logistic_deviance(y, np.full(np.shape(y), self.size), eta - math.log(self.size))

    def sample(self, eta: FloatArray, rng: np.random.Generator) -> FloatArray | IntArray:
        return rng.poisson(
            np.minimum(rng.gamma(self.size, self.mean(eta) / self.size), _LARGEST_MEAN)
        )

    def atoms(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        # Counts below 64 are summed, and those above 8 are integrated over log y. The two hand
        # over along a normal distribution function, with mean 36 and standard deviation 4.
        size, mu = self.size, np.exp(eta)
        low, high = special.gammaincinv(size, [_NEGLIGIBLE, 1 - _NEGLIGIBLE]) / size
        low = np.log(np.maximum(mu * low - 8 * np.sqrt(mu * low), 8.0))
        high = np.log(np.maximum(mu * high + 8 * np.sqrt(mu * high), 100.0))
        step = (high - low) / (2 * _ATOMS)
        large = np.exp(low + step * np.arange(2 * _ATOMS))
        small = np.broadcast_to(np.arange(64.0), (len(eta), 64))
        y = np.hstack([small, large])
        share = np.hstack([(36 - small) / 4, (large - 36) / 4])
        width = np.hstack([np.zeros_like(small), np.log(large * step)])
        log_mass = -special.betaln(size, y + 1) - np.log(size + y) - y * np.log1p(size / mu)
        return y, log_mass + special.log_ndtr(share) + width, (y - mu) / (1 + mu / size)

    def tails(self) -> tuple[Tail, Tail]:
        shift, rate = math.log(self.size), min(self.size, 1.0)
        lower = Tail(edge=math.floor(min(shift, 0)) - 12.0, level=0.0)
        slope = 1 / _log_gamma_sd(self.size)
        return lower, Tail(edge=math.ceil(shift + 14), level=None, slope=slope, rate=rate)

    def likelihood(self, y: FloatArray) -> SolverLoss:
        failures = np.full(len(y), float(self.size))
        return _logistic(successes=y, failures=failures, shift=math.log(self.size))


@dataclass(frozen=True)
class Gamma(Family, public="pmt"):
    """Positive responses with variance mu^2 / shape and the log link.

    t(y) = log(y) / sqrt(trigamma(shape)).
    """

    shape: float
    counts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require_positive("shape")

    def invalid(self, y: FloatArray) -> tuple[Mask, str]:
        return y <= 0, "positive"

    def transform(self, y: FloatArray) -> FloatArray:
        return np.log(y) / _log_gamma_sd(self.shape)

    def deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        log_ratio = np.minimum(np.log(y) - eta, _LARGEST_EXPONENT)
        return 2 * self.shape * (np.expm1(log_ratio) - log_ratio)

    def sample(self, eta: FloatArray, rng: np.random.Generator) -> FloatArray | IntArray:
        return rng.gamma(self.shape, self.mean(eta) / self.shape)

    def atoms(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        ends = np.maximum(special.gammaincinv(self.shape, [_NEGLIGIBLE, 1 - _NEGLIGIBLE]), 1e-250)
        unit = np.geomspace(ends[0], ends[1], 8 * _ATOMS) * np.ones_like(eta)
        return unit * np.exp(eta) / self.shape, self.shape * np.log(unit) - unit, unit - self.shape

    def tails(self) -> tuple[Tail, Tail]:
        slope = 1 / _log_gamma_sd(self.shape)
        return Tail(edge=-0.5, level=None, slope=slope), Tail(edge=0.5, level=None, slope=slope)

    def likelihood(self, y: FloatArray) -> SolverLoss:
        return SolverLoss(kinds.GAMMA, [np.log(y)], constant=self.shape)


@dataclass(frozen=True)
class Gaussian(Family, public="pmt"):
    """Responses with standard deviation `scale` and the identity link; t(y) = y / scale."""

    scale: float = 1.0
    has_log_link: ClassVar[bool] = False
    counts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require_positive("scale")

    @property
    def reference_eta(self) -> float:
        return 0.0

    def mean(self, eta: FloatArray) -> FloatArray:
        return eta

    def link(self, mean: FloatArray) -> FloatArray:
        return mean

    def invalid(self, y: FloatArray) -> tuple[Mask, str]:
        return np.zeros(y.shape, bool), "finite"

    def transform(self, y: FloatArray) -> FloatArray:
        return y / self.scale

    def deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return ((y - eta) / self.scale) ** 2

    def sample(self, eta: FloatArray, rng: np.random.Generator) -> FloatArray | IntArray:
        return rng.normal(eta, self.scale)

    def atoms(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        z = np.linspace(-8, 8, 4 * _ATOMS + 1) * np.ones_like(eta)
        return eta + self.scale * z, -0.5 * z * z, z / self.scale

    def tails(self) -> tuple[Tail, Tail]:
        line = Tail(edge=0.0, level=0.0, slope=1 / self.scale)
        return line, line

    def likelihood(self, y: FloatArray) -> SolverLoss:
        unit = math.sqrt(2) * self.scale
        return SolverLoss(kinds.SQUARES, [y / unit], slope=1 / unit)


def _log_gamma_sd(shape: float) -> float:
    return math.sqrt(special.polygamma(1, shape))


def _logistic(successes: FloatArray, failures: FloatArray, shift: float) -> SolverLoss:
    """The binomial and the negative binomial are both logistic in `eta - shift`."""
    data = [successes, failures, _saturated_logistic(successes, failures)]
    return SolverLoss(kinds.LOGISTIC, data, constant=shift)


def _logistic_deviance(successes: FloatArray, failures: FloatArray, z: FloatArray) -> FloatArray:
    fitted = successes * np.logaddexp(0, -z) + failures * np.logaddexp(0, z)
    return 2 * np.maximum(fitted - _saturated_logistic(successes, failures), 0)


def _saturated_logistic(successes: FloatArray, failures: FloatArray) -> FloatArray:
    """Return the least value over z of `successes softplus(-z) + failures softplus(z)`."""
    return special.xlog1py(successes, failures / np.maximum(successes, 1e-100)) + special.xlog1py(
        failures, successes / np.maximum(failures, 1e-100)
    )


_NAMED = {"poisson": Poisson(), "binomial": Binomial(), "gaussian": Gaussian()}
_PLACEHOLDERS = {"negative_binomial": NegativeBinomial(1.0), "gamma": Gamma(1.0)}


def resolve_family(family: object) -> Family:
    """Turn the `family` argument into an object."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family in _NAMED:
        return _NAMED[family]
    raise ArgumentError(
        f"family={family!r} is not known. Use 'poisson', 'binomial', 'gaussian', in an estimator "
        "'negative_binomial' or 'gamma', or an object: "
        "pmt.Binomial(trials), pmt.NegativeBinomial(size), pmt.Gamma(shape), pmt.Gaussian(scale)."
    )


def provisional_family(family: object) -> Family:
    """Like `resolve_family`, with a placeholder for a size or a shape that a fit will estimate."""
    if isinstance(family, str) and family in _PLACEHOLDERS:
        return _PLACEHOLDERS[family]
    return resolve_family(family)
