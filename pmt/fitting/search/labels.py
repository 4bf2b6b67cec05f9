"""Which binary labels are too improbable to be right?

A binary response cannot be large, so no transformation exposes a wrong one. It does harm only where
the model is sure of the other label, far out in X. Such rows are found by a pilot fit that does not
rest on them, and MT is then maximum likelihood on the others.

1. Leave out the rows that lie furthest out in any quantity, and then in the selected ones.
2. Select columns by a lasso, and refit them almost without shrinkage. Predict every row, allowing
   for the error of that fit.
3. Going inward from the surest prediction, compare the number of wrong labels with the number that
   the pilot expects. Reject those up to the last point where it expects under a tenth of them.
4. Repeat from step 2 without any row beyond that point, right or wrong. To leave out only the wrong
   ones would steepen the fit, and make more labels look wrong.

References
----------
Benjamini and Hochberg (1995). Controlling the false discovery rate. Journal of the Royal
Statistical Society B 57, 289-300.
Carroll and Pederson (1993). On robustness in the logistic regression model. Journal of the Royal
Statistical Society B 55, 693-706.
MacKay (1992). The evidence framework applied to classification networks. Neural Computation 4,
720-736.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.objective.families import Binomial
from pmt.fitting.objective.losses import Likelihood
from pmt.fitting.objective.penalties import RIDGE
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.scaling import deviations
from pmt.fitting.search.data.standardized import Standardized, quantiles
from pmt.fitting.search.penalized.path import PathFinder
from pmt.fitting.search.problem import Problem
from pmt.fitting.search.starts.monotone import discrete_columns

_FALSE_DISCOVERIES = 0.1
_INNER = 0.9  # the share of the rows that each part of step 1 keeps
_PRIOR_PRECISION = 0.5  # of a standardized slope, so that a separated pilot stays finite
_LEAST_KEPT = 0.25  # of either label
_MOST_ROUNDS = 8
_BLOCK = 2**18  # entries of X that are examined at a time
_TOL, _STEPS = 1e-4, 200


def is_nearly_binary(trials: int, shares: FloatArray, weights: FloatArray) -> bool:
    """Tell whether there are at most two trials, or most rows have no success or no failure.

    A loss on the transformed response is then poor: it gains by separating the rows.
    """
    return trials <= 2 or max(weights @ (shares == 0), weights @ (shares == 1)) > weights.sum() / 2


def _inner_rows(data: Standardized, which: IntArray, combine: np.ufunc) -> Mask:
    """Return the rows that lie nearest to the medians of some columns, in median deviations.

    `combine` makes a distance of their squares: `np.add` or `np.maximum`.
    """
    distance, step = np.zeros(len(data.y)), max(_BLOCK // len(data.y), 1)
    for first in range(0, len(which), step):
        Z = sparse_columns.dense(data.X[which[first : first + step]])
        median, typical = deviations(Z, data.weights)
        distance = combine(distance, combine.reduce(((Z.T - median) / typical) ** 2, axis=1))
    return distance <= quantiles(distance, data.weights, _INNER)[0]


def _rejection_bar(surprise: FloatArray, trials: FloatArray, wrong: FloatArray) -> float:
    """Step 3: return the probability of a wrong label up to which rows are rejected, or -1.

    Row i stands for `trials[i]` labels. Each has the probability `surprise[i]` of being wrong, and
    `wrong[i]` are. The bar for a single one is halved, since any sample has a most surprising row.
    """
    levels, level = np.unique(surprise, return_inverse=True)
    here = np.bincount(level, wrong)
    expected, found = (levels * np.bincount(level, trials)).cumsum(), here.cumsum()
    passes = (here > 0) & (expected <= _FALSE_DISCOVERIES * found**2 / (found + 1))
    return float(levels[passes].max(initial=-1.0))


class LabelScreen:
    """The four steps, on one sample. Unless it `selects`, the pilot has every column."""

    def __init__(self, data: Standardized, family: Binomial, *, selects: bool) -> None:
        self.data, self.family, self.selects = data, family, selects
        self.counts = data.n * data.weights

    def _finder(self, problem: Problem, starts: FloatArray) -> PathFinder:
        return PathFinder(problem, starts, scale=2 * problem.data.n, tol=_TOL, max_iter=_STEPS)

    def _of_rows(self, rows: Mask) -> Standardized:
        total = float(self.counts @ rows)
        return self.data.reweighted(self.counts * rows / total, total)

    def _support(self, rows: Mask) -> IntArray:
        """Return the intercept, and the columns that a lasso tuned by BIC takes on these rows."""
        data = self._of_rows(rows)
        if not self.selects:
            return np.flatnonzero(np.append(1.0, data.scale))
        finder = self._finder(Problem(data, Likelihood(self.family)), np.zeros((0, len(data.X))))
        trace, best = finder.tune(math.log(max(data.n, 2)) / (2 * data.n), exact=False)
        return np.append(0, 1 + np.flatnonzero(trace.fits.betas[best, 1:]))

    def _log_odds(self, rows: Mask, support: IntArray) -> FloatArray:
        """Step 2: the log odds, drawn toward 0 by their error, as in MacKay (1992)."""
        factors = (support > 0).astype(float)
        data = replace(self._of_rows(rows).of_columns(support), factors=factors)
        problem = Problem(data, Likelihood(self.family), RIDGE)
        fit = self._finder(problem, problem.intercepts()).descend(_PRIOR_PRECISION / data.n)
        eta = data.eta(fit.fits.betas[0])
        mean = self.family.mean(eta)
        information = rows * mean * special.expit(-eta)
        precision = sparse_columns.gram(data.X, self.counts * information)
        covariance = np.linalg.pinv(precision + np.diag(_PRIOR_PRECISION * factors), hermitian=True)
        variance = sparse_columns.quadratic_forms(data.X, covariance)
        return eta / np.sqrt(1 + math.pi / 8 * variance)

    def _keeps_both_labels(self, rows: Mask, share: float = 0.0) -> bool:
        """Tell whether these rows hold over this share of the successes, and of the failures."""
        labels = self.counts * np.array([self.data.y, self.family.trials - self.data.y])
        return bool((labels @ rows > share * labels.sum(axis=1)).all())

    def _first_pilot(self) -> tuple[Mask, IntArray]:
        """Step 1: return rows and columns. Dummies are left alone, or a rare level would go."""
        data = self.data
        quantities = np.flatnonzero(~discrete_columns(data) & (data.inverse_scale > 0))
        rows = data.starting_rows & _inner_rows(data, quantities, np.maximum)
        rows = rows if self._keeps_both_labels(rows) else data.weights > 0
        support = self._support(rows)
        inner = rows & _inner_rows(data, np.intersect1d(support, quantities), np.add)
        return inner if self._keeps_both_labels(inner) else rows, support

    def rejected(self) -> Mask:
        """Return the rows whose labels are rejected."""
        data, trials = self.data, self.family.trials
        (rows, support), rejected = self._first_pilot(), np.zeros(len(data.y), bool)
        for done in range(_MOST_ROUNDS):
            eta = self._log_odds(rows, support)
            surprise = special.expit(-np.abs(eta))
            wrong = self.counts * np.where(eta > 0, trials - data.y, data.y)
            is_beyond = surprise <= _rejection_bar(surprise, trials * self.counts, wrong)
            found, rows = is_beyond & (wrong > 0), ~is_beyond & (data.weights > 0)
            is_settled = done > 0 and (found == rejected).all()
            can_go_on = self._keeps_both_labels(~found, _LEAST_KEPT) and self._keeps_both_labels(
                rows
            )
            if is_settled or not can_go_on:
                break
            rejected, support = found, self._support(rows)
        return rejected[: data.n_rows]
