"""The losses, as objects that bind to a sample and hand the solver plain arrays.

Their formulas are in `solver.loss`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from pmt._kernels.solver import kinds, structures as s
from pmt._kernels.solver.loss import evaluate, look_up_centres
from pmt.arguments import choice, number
from pmt.arrays import FloatArray
from pmt.fitting.objective import splines
from pmt.fitting.objective.centring import Centring, centring, centrings_by_trials
from pmt.fitting.objective.families import Binomial, Family, Gamma, SolverLoss
from pmt.fitting.objective.quasi import consistency_term
from pmt.fitting.objective.rho import POWERS, SMOOTH_WIDENING, SQUARE, Rho
from pmt.pickling import Stored

_BOUNDED_KINDS = {POWERS["bisquare"]: kinds.BISQUARE, POWERS["smooth"]: kinds.SMOOTH}


@dataclass(frozen=True)
class Loss(Stored, ABC):
    """A loss for one family. The solver sees it less its value at a perfect fit."""

    family: Family
    rejection_weight: ClassVar[float] = 0.1  # that of a residual of about 3.8 standard deviations

    @property
    def bounded(self) -> bool:
        """Whether a row's loss is at most 1."""
        return False

    @abstractmethod
    def formula(self, y: FloatArray) -> SolverLoss:
        """Say which of the solver's formulas this is, and what it needs to know of `y`."""

    def robust_weights(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the weight, from 0 to 1, that the fit gives each row."""
        return np.ones(len(y))

    def baseline(self, y: FloatArray) -> FloatArray:
        """Return what to add to the solver's loss to get the documented one."""
        return np.zeros(len(y))

    def with_trials(self, trials: FloatArray | None) -> Self:
        """Return the loss for rows with these numbers of binomial trials, if they vary."""
        return self

    def bind(self, y: FloatArray, offset: FloatArray, weights: FloatArray) -> s.BoundLoss:
        """Return the solver's view. The arrays are padded."""
        formula = self.formula(y)
        return s.BoundLoss(
            kind=formula.kind,
            constant=float(formula.constant),
            data=np.array(formula.data),
            spline=formula.spline or splines.line(formula.slope),
            offset=offset,
            weights=weights,
        )

    def _bind_rows(self, y: FloatArray, eta: FloatArray) -> tuple[s.BoundLoss, FloatArray]:
        """Return the solver's view of unweighted rows, and a matrix for `evaluate` to fill."""
        n, length = len(y), s.padded(len(y))
        rows, ones = np.zeros((4, length)), np.ones(length)
        rows[s.ETA, :n] = eta
        padded_y = np.concatenate([y, y[-1:].repeat(length - n)])
        return self.bind(padded_y, offset=ones, weights=ones), rows

    def rows(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        """Return eta and each row's loss, slope and curvature, as the rows of a matrix."""
        bound, rows = self._bind_rows(y, eta)
        evaluate(bound, rows)
        return rows[:, : len(y)]


@dataclass(frozen=True)
class Transformed(Loss):
    """rho(t(y) - m(mu)): MT (Valdora and Yohai, 2014) with a bounded rho, LST with the square.

    If binomial `trials` vary by row, `family` has their typical number, and y is each row's share
    of successes times that number.
    """

    rho: Rho = SQUARE
    trials: FloatArray | None = field(default=None, compare=False, repr=False)

    def with_trials(self, trials: FloatArray | None) -> Self:
        return self if trials is None else replace(self, trials=trials)

    @property
    def centring(self) -> Centring:
        """The tabulated m function."""
        return centring(self.family, self.rho)

    @property
    def bounded(self) -> bool:
        return self.rho.bounded

    def formula(self, y: FloatArray) -> SolverLoss:
        kind = _BOUNDED_KINDS[self.rho.power] if self.bounded else kinds.SQUARES
        t = self.family.transform(y)
        if self.trials is None:
            return SolverLoss(kind, [t], constant=self.rho.c, spline=self.centring.spline)
        assert isinstance(self.family, Binomial)
        trials = np.resize(self.trials, len(y))  # y may be padded
        spline, places = centrings_by_trials(trials, self.rho)
        t *= np.sqrt(trials / self.family.trials)
        return SolverLoss(kind, [t, *places], constant=self.rho.c, spline=spline)

    def residuals(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        """Return t(y) - m(mu)."""
        bound, rows = self._bind_rows(y, eta)
        look_up_centres(bound, rows[s.ETA], rows[s.VALUE], rows[s.SLOPE])
        return (bound.data[0] - rows[s.VALUE])[: len(y)]

    def robust_weights(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return self.rho.weight(self.residuals(y, eta))


@dataclass(frozen=True)
class Huber(Transformed):
    """Huber's loss on the residuals of MT with this rho. Not consistent: only a start."""

    @property
    def bounded(self) -> bool:
        return False

    def formula(self, y: FloatArray) -> SolverLoss:
        return super().formula(y)._replace(kind=kinds.HUBER)


@dataclass(frozen=True)
class BoundedDeviance(Loss):
    """The bisquare of a gamma response's deviance residual (Bianco, García Ben and Yohai, 2005).

    It is Fisher consistent without an m function. Unlike the bisquare of log y, it keeps most of
    the efficiency of maximum likelihood at small shapes.
    """

    family: Gamma

    @property
    def bounded(self) -> bool:
        return True

    def formula(self, y: FloatArray) -> SolverLoss:
        constant = 2 * self.family.shape / self.family.default_c**2
        return SolverLoss(kinds.BOUNDED_GAMMA, [np.log(y)], constant=constant)

    def robust_weights(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        residuals = np.sqrt(np.maximum(self.family.deviance(y, eta), 0))
        return Rho(self.family.default_c).weight(residuals)


@dataclass(frozen=True)
class Likelihood(Loss):
    """Half the deviance. For Poisson the objective is reported as glmnet's `mu - y eta`."""

    def formula(self, y: FloatArray) -> SolverLoss:
        return self.family.likelihood(y)

    def baseline(self, y: FloatArray) -> FloatArray:
        return self.family.baseline(y)


@dataclass(frozen=True)
class QuasiLikelihood(Loss):
    """Half the robust quasi-deviance of Cantoni and Ronchetti (2001), with Huber's psi at c."""

    c: float = 1.345  # 95% efficient at the normal
    rejection_weight: ClassVar[float] = 0.35

    def formula(self, y: FloatArray) -> SolverLoss:
        spline = consistency_term(self.c)
        log_y = np.log(np.maximum(y, 1e-300))
        # Between these two values of eta, the Pearson residual is within c.
        high = np.log((self.c + np.sqrt(self.c**2 + 4 * y)) / 2) * 2
        low = 2 * log_y - high
        data = [y, low, high, splines.interpolate(spline, log_y)[0]]
        return SolverLoss(kinds.QUASI, data, constant=self.c, spline=spline)

    def robust_weights(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        mu = self.family.mean(eta)
        bound = self.c * np.sqrt(mu) + 1e-300
        return bound / np.maximum(np.abs(y - mu), bound)


def mt_loss(family: Family, c: float | None = None, rho: str = "bisquare") -> Transformed:
    """Build MT's loss from the user's arguments."""
    power = POWERS[choice("rho", rho, tuple(POWERS))]
    default = family.default_c * (SMOOTH_WIDENING if rho == "smooth" else 1.0)
    return Transformed(family, Rho(default if c is None else number("c", c, above=0), power))


def is_mt(loss: Loss) -> bool:
    """Tell whether this is the paper's loss, on whose residuals the robust starts work."""
    return isinstance(loss, Transformed) and loss.bounded


def default_mt_loss(family: Family) -> Loss:
    """Return the loss of `MTRegressor` with its default c and rho."""
    return BoundedDeviance(family) if isinstance(family, Gamma) else mt_loss(family)
