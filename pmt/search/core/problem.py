"""A loss and a penalty on one sample: the Python side of the compiled solver."""

import math
from typing import NamedTuple

import numpy as np

from pmt.arrays import FloatArray, Mask
from pmt.objective import moments, splines
from pmt.objective.losses import Loss
from pmt.objective.penalties import LASSO, Penalty
from pmt.search.core import progress
from pmt.search.data.standardized import Standardized, quantiles
from pmt.solver import structures as s
from pmt.solver.compiled import kernels

SEED = 1e-200  # as a coefficient, puts a column in the support without changing the fit

# Quantiles of the response at which the intercept starts. A bounded loss can have a minimum at each
# of several clumps. The others start high, since Newton's steps on exp() overshoot from below.
_BOUNDED_LEVELS, _UNBOUNDED_LEVELS = (0.5, 0.2, 0.8), (0.75,)
_RESOLUTION = 0.02  # the loss is within about the squared tolerance of its minimum
_LOSS_TIE = 1e-9  # in the mean loss
_SLOW_SWEEP = 100_000  # entries of X from which a sweep pauses at each strength, for Ctrl-C
_NONE, _DOUBLE = np.zeros((0, 0)), np.dtype(float)


def tolerance(price: float) -> float:
    """Return a tolerance at which the loss is known to a small share of a column's `price`."""
    return _RESOLUTION * math.sqrt(price)


def _checked(array: FloatArray) -> FloatArray:
    """The kernels trust their arguments to be contiguous doubles."""
    if not array.flags.carray or array.dtype != _DOUBLE:
        raise TypeError("The solver needs writable, contiguous arrays of float64.")
    return array


class Values(NamedTuple):
    """For each of m coefficient vectors."""

    loss: FloatArray
    penalty: FloatArray
    curvature: FloatArray
    gradients: FloatArray  # (m, p + 1), if they were asked for


class Problem:
    """Coefficients are rows of length p + 1, on the standardized scale, intercept first.

    The kernels take their arguments by position only, and are called nowhere else.
    """

    def __init__(self, data: Standardized, loss: Loss, penalty: Penalty = LASSO) -> None:
        self.data, self.loss, self.penalty = data, loss, penalty
        self._loss = data.remember(loss, lambda: loss.bind(data.y, data.offset, data.weights))
        self._penalty = penalty.bind(data.factors)
        self._lasso = LASSO.bind(data.factors)
        self._kernels, self._memory = kernels(), data.memory

    def inspect(self, betas: FloatArray, alpha: float = 1.0, gradients: bool = False) -> Values:
        """Evaluate each row of `betas`."""
        out = np.empty((3, len(betas)))
        full = np.empty(betas.shape) if gradients else _NONE
        problem = (self.data.matrix, self._loss, self._penalty)
        self._kernels.inspect(*problem, alpha, _checked(betas), out, full, self._memory.work)
        return Values(loss=out[0], penalty=out[1], curvature=out[2], gradients=full)

    def rows(self, beta: FloatArray) -> FloatArray:
        """Return eta and each row's loss, weighted slope and weighted curvature."""
        self.inspect(beta[None])
        return self.last_rows.copy()

    @property
    def last_rows(self) -> FloatArray:
        """Like `rows`, at the last fit or evaluation on these data. The next one overwrites it."""
        return self._memory.work.rows

    def residuals(self, beta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return t(y) - m(mu) and eta. Only for the transformed losses."""
        eta = self.rows(beta)[s.ETA]
        return self._loss.data[0] - splines.interpolate(self._loss.spline, eta)[0], eta

    def kappa(self, beta: FloatArray) -> float:
        """Return the factor that puts the summed loss on the deviance scale, near this fit."""
        rows = self.rows(beta)
        weights = self.data.weights
        if self.loss.bounded and weights @ (kept := rows[s.VALUE] < 1) > 0:
            weights = weights * kept  # the mean of a rejected row can be anything
        return moments.kappa(self.loss, rows[s.ETA], weights)

    def refit(
        self,
        betas: FloatArray,
        limits: s.Limits,
        *,
        subsets: Mask | FloatArray | None = None,
        fraction: float = 0.0,
        c: float | None = None,
    ) -> s.Solutions:
        """Refit each row of `betas` on its support, in place, without a penalty.

        `subsets` holds a mask of rows for each fit, and `c` replaces the loss's constant. With a
        `fraction`, a lasso follows at that share of the strength at which the next column enters.
        """
        loss, weights = self._loss, _NONE
        if c is not None:
            loss = loss._replace(constant=c)
        if subsets is not None:
            weights = _checked(subsets * self.data.weights)
            weights /= weights.sum(axis=1, keepdims=True)
            loss = loss._replace(weights=np.empty(len(loss.weights)))  # the kernel fills these
        fits = s.Solutions.starting_at(_checked(betas))
        starts = betas.copy() if fraction else betas  # a lasso's support must be the same again
        problem = (self.data.matrix, loss, self._lasso)
        while True:
            self._memory.call(self._kernels.fit_each, *problem, weights, fraction, fits, limits)
            if not self._memory.grew():
                return fits
            betas[:] = starts

    def sweep(
        self,
        alphas: FloatArray,
        path: s.Solutions,
        beta: FloatArray,
        *,
        first: int,
        direction: int,
        rule: s.StopRule,
        limits: s.Limits,
    ) -> int:
        """Carry `beta` along `path` (see `solver.entries.sweep`); it is overwritten."""
        problem = (self.data.matrix, self._loss, self._penalty)
        route = (_checked(alphas), first, direction, _checked(beta))
        memory, improved = self._memory, 0
        pauses = progress.is_shown() or memory.entries > _SLOW_SWEEP
        memory.work.state[s.NEXT] = s.FINISHED
        while True:
            improved += memory.call(
                self._kernels.sweep, *problem, *route, path, rule, limits, pauses
            )
            if (at := memory.work.state[s.NEXT]) == s.FINISHED:
                return improved
            if not memory.grew():
                progress.say(
                    f"alpha={alphas[at - direction]:.3g}: df={path.df[at - direction]:.1f}"
                )

    def path_length(self, path: s.Solutions, rule: s.StopRule) -> int:
        """Return the number of strengths on the path, or minus the first that it still needs."""
        return self._kernels.path_length(path, rule)

    def intercepts(self, levels: tuple[float, ...] = (0.5,)) -> FloatArray:
        """Return models with no slopes, at these quantiles of the response."""
        data, family = self.data, self.loss.family

        def locate() -> list[float]:
            eta = family.rough_eta(data.y) - data.offset
            return [quantiles(eta, data.weights, level)[0] for level in levels]

        betas = np.zeros((len(levels), len(data.X)))
        betas[:, 0] = data.remember((family, levels), locate)
        return betas

    def empty_model(self, limits: s.Limits) -> FloatArray:
        """Fit the intercept and the unpenalized columns; from several starts if that can matter."""

        def fit() -> FloatArray:
            starts = self.intercepts(_BOUNDED_LEVELS if self.loss.bounded else _UNBOUNDED_LEVELS)
            fits = self.refit(starts, limits)
            return fits.betas[(fits.loss <= fits.loss.min() + _LOSS_TIE).argmax()]

        return self.data.remember((self.loss, limits), fit).copy()
