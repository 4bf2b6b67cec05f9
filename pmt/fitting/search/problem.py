"""A loss and a penalty on one sample: the Python side of the compiled solver."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pmt._kernels.loops import residuals
from pmt._kernels.loops.vectors import quantile
from pmt._kernels.solver import fits, structures as s
from pmt.arrays import FloatArray, Mask
from pmt.fitting.objective import moments
from pmt.fitting.objective.losses import Likelihood, Loss
from pmt.fitting.objective.penalties import LASSO, Penalty
from pmt.fitting.search.data.standardized import Standardized

# Quantiles of the response at which the intercept starts. A bounded loss can have a minimum at each
# of several clusters. The others start high, since Newton's steps on exp() overshoot from below.
_BOUNDED_LEVELS, _UNBOUNDED_LEVELS = (0.5, 0.2, 0.8), (0.75,)


class Problem:
    """Coefficients are rows of length p + 1, on the standardized scale, intercept first.

    A kernel that fits takes `bound`, and must be run through `call`.
    """

    def __init__(self, data: Standardized, loss: Loss, penalty: Penalty = LASSO) -> None:
        self.data, self.loss, self.penalty, self.call = data, loss, penalty, data.memory.call

    @cached_property
    def bound(self) -> s.BoundProblem:
        """The solver's view."""
        data, loss = self.data, self.loss
        rows = data.y, data.offset, data.weights
        bound = data.remember(loss, lambda: loss.with_trials(data.trials).bind(*rows))
        return data.bind(bound, self.penalty)

    def variant(self, rows: Mask | None = None) -> s.BoundProblem:
        """Return a view whose loss a kernel may change, with weight on these `rows` alone."""
        data = self.data
        weights = data.weights.copy() if rows is None else data.weights * rows
        if rows is not None:
            weights /= weights.sum()
        return data.bind(replace(self.bound.loss, weights=weights), self.penalty)

    def mean_losses(self, betas: FloatArray) -> FloatArray:
        """Evaluate each row of `betas`."""
        losses = np.empty(len(betas))
        fits.mean_losses(self.bound, betas, losses)
        return losses

    def rows(self, beta: FloatArray) -> FloatArray:
        """Return eta and each row's loss, weighted slope and weighted curvature."""
        fits.mean_loss(self.bound, beta)
        return self.bound.w.rows.copy()

    def gradient(self, beta: FloatArray) -> FloatArray:
        """Return the gradient of the mean loss."""
        fits.mean_loss(self.bound, beta)
        fits.gradient(self.bound)
        return self.bound.w.gradient.copy()

    def kappa(self, beta: FloatArray) -> float:
        """Return the factor that puts the summed loss on the deviance scale, near this fit."""
        if isinstance(self.loss, Likelihood):
            return moments.large_count_kappa(self.loss)
        fits.mean_loss(self.bound, beta)
        return residuals.kappa(self.bound, *moments.slope_moments(self.loss))

    def refit(self, betas: FloatArray, limits: s.Limits) -> s.Solutions:
        """Refit each row of `betas` on its support, in place, without a penalty."""
        solutions = s.Solutions.starting_at(betas)
        self.call(fits.refit_each, self.bound, solutions, limits)
        return solutions

    def intercepts(self, levels: tuple[float, ...] = (0.5,)) -> FloatArray:
        """Return models with no slopes, at these quantiles of the response."""
        data, family = self.data, self.loss.family

        def locate() -> list[float]:
            eta = family.rough_eta(data.y) - data.offset
            return [quantile(eta, data.weights, level) for level in levels]

        betas = np.zeros((len(levels), len(data.X)))
        betas[:, 0] = data.remember((family, levels), locate)
        return betas

    def empty_model(self, limits: s.Limits) -> FloatArray:
        """Fit the intercept and the unpenalized columns; from several starts if that can matter."""

        def fit() -> FloatArray:
            starts = self.intercepts(_BOUNDED_LEVELS if self.loss.bounded else _UNBOUNDED_LEVELS)
            return starts[self.call(fits.refit_best, self.bound, starts, limits)]

        return self.data.remember((self.loss, limits.tol, limits.max_iter), fit).copy()
