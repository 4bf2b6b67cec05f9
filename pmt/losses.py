"""The losses, as objects that bind to a sample and hand the solver plain arrays."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmt import families, tables
from pmt.rho import POWERS, SMOOTH_WIDENING, SQUARE, Rho
from pmt.settings import choice, number
from pmt.solver import structures as s
from pmt.solver.compiled import kernels
from pmt.solver.structures import Array

_NO_TABLE = s.Table(np.zeros((0, 4)), np.zeros((2, 6)), 1.0)


@dataclass(frozen=True)
class Loss(ABC):
    """A loss for one family. The solver sees it less its value at a perfect fit."""

    family: families.Family
    rejection_weight: ClassVar[float] = 0.1  # that of a residual of about 3.8 standard deviations

    @property
    def kappa(self) -> float:
        """The factor that puts the summed loss on the scale of a deviance."""
        return 2.0

    @property
    def bounded(self) -> bool:
        """Whether a row's loss is at most 1."""
        return False

    @abstractmethod
    def _parts(self, y: Array) -> tuple[int, float, list[Array], s.Table]:
        """Return the kernel's kind, constant, row data and table."""

    def robust_weights(self, y: Array, eta: Array) -> Array:
        """Return the weight, from 0 to 1, that the fit gives each row."""
        return np.ones(len(y))

    def baseline(self, y: Array) -> Array:
        """Return what to add to the solver's loss to get the documented one."""
        return np.zeros(len(y))

    def bind(self, y: Array, offset: Array, weights: Array) -> s.Loss:
        """Return the solver's view. The arrays are padded."""
        kind, constant, data, table = self._parts(y)
        return s.Loss(kind, float(constant), np.array(data), table, offset, weights)

    def rows(self, y: Array, eta: Array) -> Array:
        """Return eta and each row's loss, slope and curvature, as the rows of a matrix."""
        padding = (0, s.padded(len(y)) - len(y))
        rows = np.zeros((4, s.padded(len(y))))
        rows[s.ETA, : len(y)] = eta
        ones = np.ones(rows.shape[1])
        kernels().evaluate_rows(self.bind(np.pad(y, padding, "edge"), ones, ones), rows)
        return rows[:, : len(y)]


@dataclass(frozen=True)
class Transformed(Loss):
    """rho(t(y) - m(mu)): MT with a bounded rho, LST with the square."""

    rho: Rho = SQUARE

    @property
    def centring(self) -> tables.Centring:
        """The tabulated m function."""
        return tables.centring(self.family, self.rho)

    @property
    def kappa(self) -> float:
        return self.centring.kappa

    @property
    def bounded(self) -> bool:
        return self.rho.bounded

    def _parts(self, y: Array) -> tuple[int, float, list[Array], s.Table]:
        kind = {3: s.BISQUARE, 4: s.SMOOTH}[self.rho.power] if self.bounded else s.SQUARES
        return kind, self.rho.c, [self.family.transform(y)], self.centring.table

    def residuals(self, y: Array, eta: Array) -> Array:
        """Return t(y) - m(mu)."""
        return self.family.transform(y) - tables.interpolate(self.centring.table, eta)[0]

    def robust_weights(self, y: Array, eta: Array) -> Array:
        return self.rho.weight(self.residuals(y, eta))


@dataclass(frozen=True)
class Likelihood(Loss):
    """Half the deviance. For Poisson the objective is reported as glmnet's `mu - y eta`."""

    def _parts(self, y: Array) -> tuple[int, float, list[Array], s.Table]:
        match self.family:
            case families.Poisson():
                return s.POISSON, 0.0, [y, np.log(y + (y == 0))], _NO_TABLE
            case families.Gamma(shape):
                return s.GAMMA, shape, [np.log(y)], _NO_TABLE
            case families.Gaussian(scale):
                unit = math.sqrt(2) * scale
                line = np.array([[0.0, 0.0, 1 / unit, 0.0, 0.0, 1.0]] * 2)
                return s.SQUARES, 0.0, [y / unit], _NO_TABLE._replace(tails=line)
            case families.Binomial(trials):
                failures, shift = trials - y, 0.0
            case families.NegativeBinomial(size):
                failures, shift = np.full(len(y), float(size)), math.log(size)
            case _:
                raise ValueError(f"family={self.family!r} has no maximum likelihood loss.")
        return s.LOGISTIC, shift, [y, failures, families.saturated_logistic(y, failures)], _NO_TABLE

    def baseline(self, y: Array) -> Array:
        if isinstance(self.family, families.Poisson):
            return y - y * np.log(y + (y == 0))
        return super().baseline(y)


@dataclass(frozen=True)
class QuasiLikelihood(Loss):
    """Half of Cantoni and Ronchetti's robust quasi-deviance, with Huber's psi at c."""

    c: float = 1.345
    rejection_weight: ClassVar[float] = 0.35

    def _parts(self, y: Array) -> tuple[int, float, list[Array], s.Table]:
        table = tables.quasi_correction(self.c)
        high = np.log((self.c + np.sqrt(self.c**2 + 4 * y)) / 2) * 2
        log_y = np.log(np.maximum(y, 1e-300))
        at_y = tables.interpolate(table, log_y)[0]
        return s.QUASI, self.c, [y, 2 * log_y - high, high, at_y], table

    def robust_weights(self, y: Array, eta: Array) -> Array:
        mu = self.family.mean(eta)
        bound = self.c * np.sqrt(mu) + 1e-300
        return bound / np.maximum(np.abs(y - mu), bound)


def mt_loss(family: families.Family, c: float | None, rho: str) -> Transformed:
    """Build MT's loss from the user's arguments."""
    power = POWERS[choice("rho", rho, tuple(POWERS))]
    default = family.default_c * (SMOOTH_WIDENING if rho == "smooth" else 1.0)
    return Transformed(family, Rho(default if c is None else number("c", c, 0), power))
