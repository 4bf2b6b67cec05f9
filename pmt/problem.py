"""A loss and a penalty on one design: the Python side of the compiled solver."""

from typing import NamedTuple

import numpy as np

from pmt import penalties, tables
from pmt.design import Design, quantiles
from pmt.losses import Loss
from pmt.solver import structures as s
from pmt.solver.compiled import kernels
from pmt.solver.structures import Array

SEED = 1e-200  # as a coefficient, puts a column in the support without changing the fit
_NONE, _DOUBLE = np.zeros((0, 0)), np.dtype(float)


def _dense(array: Array) -> Array:
    """The kernels trust their arguments to be contiguous doubles."""
    if not array.flags.carray or array.dtype != _DOUBLE:
        raise TypeError("The solver needs writable, contiguous arrays of float64.")
    return array


class Values(NamedTuple):
    """For each of several coefficient vectors."""

    loss: Array
    penalty: Array
    curvature: Array
    gradients: Array


class Problem:
    """Coefficients are rows on the standardized scale, intercept first."""

    def __init__(
        self, design: Design, loss: Loss, penalty: penalties.Penalty = penalties.LASSO
    ) -> None:
        self.design, self.loss, self.penalty = design, loss, penalty
        if (bound := design.memo.get(loss)) is None:
            bound = design.memo[loss] = loss.bind(design.y, design.offset, design.weights)
        self.bound_loss: s.Loss = bound
        self.bound_penalty = penalty.bind(design.factors)
        self._lasso, self.kernels = penalties.LASSO.bind(design.factors), kernels()

    def inspect(self, betas: Array, alpha: float = 1.0, gradients: bool = False) -> Values:
        """Evaluate each row of `betas`."""
        out, full = np.empty((3, len(betas))), np.empty(betas.shape) if gradients else _NONE
        self.kernels.inspect(
            self.design.X, self.bound_loss, self.bound_penalty, alpha, _dense(betas), out, full,
            self.design.workspace,
        )  # fmt: skip
        return Values(out[0], out[1], out[2], full)

    def rows(self, beta: Array) -> Array:
        """Return eta and each row's loss, weighted slope and weighted curvature."""
        self.inspect(beta[None])
        return self.design.workspace.rows.copy()

    def residuals(self, beta: Array) -> tuple[Array, Array]:
        """Return t(y) - s(eta) and eta. Only for the transformed losses."""
        eta = self.rows(beta)[s.ETA]
        return self.bound_loss.data[0] - tables.interpolate(self.bound_loss.table, eta)[0], eta

    def refit(
        self,
        betas: Array,
        limits: s.Limits,
        subsets: Array | None = None,
        fraction: float = 0.0,
        c: float | None = None,
    ) -> s.Solutions:
        """Refit each row of `betas` on its support, in place, without a penalty.

        `subsets` holds a mask of rows for each fit, and `c` replaces the loss's constant. With a
        `fraction`, a lasso follows at that share of the strength at which the next column enters.
        """
        loss, weights = self.bound_loss, _NONE
        if subsets is not None:
            weights = _dense(subsets * self.design.weights)
            weights /= weights.sum(axis=1, keepdims=True)
        loss = s.Loss(
            loss.kind, loss.constant if c is None else c, loss.data, loss.table, loss.offset,
            loss.weights if subsets is None else np.empty(len(loss.weights)),
        )  # fmt: skip
        fits, lasso = s.Solutions.starting_at(_dense(betas)), self._lasso
        self.kernels.fit_each(
            self.design.X, loss, lasso, weights, fraction, fits, limits, self.design.workspace
        )
        return fits

    def sweep(
        self, alphas: Array, first: int, direction: int, beta: Array, path: s.Solutions,
        rule: s.StopRule, limits: s.Limits,
    ) -> int:  # fmt: skip
        """Carry `beta` along `path` (see `solver.entries.sweep`); it is overwritten."""
        return self.kernels.sweep(
            self.design.X, self.bound_loss, self.bound_penalty, _dense(alphas), first, direction,
            _dense(beta), path, rule, limits, self.design.workspace,
        )  # fmt: skip

    def path_length(self, path: s.Solutions, rule: s.StopRule) -> int:
        """Return the number of strengths on the path, or minus the first that it still needs."""
        return self.kernels.path_length(path, rule)

    def intercepts(self, levels: tuple[float, ...] = (0.5,)) -> Array:
        """Return models with no slopes, at these quantiles of the response."""
        design, family = self.design, self.loss.family
        if (family, levels) not in design.memo:
            eta = family.rough_eta(design.y) - design.offset
            design.memo[family, levels] = [quantiles(eta, design.weights, q)[0] for q in levels]
        betas = np.zeros((len(levels), len(design.X)))
        betas[:, 0] = design.memo[family, levels]
        return betas

    def empty_model(self, limits: s.Limits) -> Array:
        """Fit the intercept and the unpenalized columns; from several starts if that can matter."""
        memo, key = self.design.memo, (self.loss, limits)
        if key not in memo:
            starts = self.intercepts((0.5, 0.2, 0.8) if self.loss.bounded else (0.75,))
            fits = self.refit(starts, limits)
            memo[key] = fits.betas[(fits.loss <= fits.loss.min() + 1e-9).argmax()]
        return memo[key].copy()
