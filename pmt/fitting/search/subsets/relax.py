"""Relaxed MT: an unpenalized fit, on a support chosen by the extended BIC.

The refit follows Meinshausen (2007), and the criterion Chen and Chen (2008).
"""

from dataclasses import replace

import numpy as np

from pmt._kernels.loops import subsets
from pmt._kernels.loops.forward import tolerance
from pmt._kernels.loops.residuals import row_losses
from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray
from pmt.fitting.objective.losses import is_mt
from pmt.fitting.search.problem import Problem
from pmt.fitting.search.starts.forward import forward_search
from pmt.fitting.search.subsets import wald_steps

_MOST_WALD_STEPS = 20  # a few are usually enough
_REMEMBERED = 1021  # supports; a prime
# With p >= n, further forward searches use narrower losses, and try more columns at each step.
_SECOND_WIDTHS, _SECOND_TRIED = (3.0, 4.0), 10


class Supports:
    """Scores supports by `mean loss + costs[size]`, and remembers the best.

    `loops.subsets` moves a column or two at a time. `wald_steps` serves where that is too slow.
    """

    def __init__(self, problem: Problem, costs: FloatArray) -> None:
        self.problem, self.costs = problem, costs
        self.best, self._lowest = np.zeros(len(costs)), np.array([np.inf])
        self._search = subsets.Search(
            problem=problem.bound,
            costs=costs,
            largest=problem.data.n_rows // 2,  # beyond this, half of the rows fit exactly
            best=self.best,
            lowest=self._lowest,
            seen=np.zeros(_REMEMBERED, np.int64),
        )

    @property
    def lowest(self) -> float:
        """The score of `best`, or infinity if no support has been small enough."""
        return float(self._lowest[0])

    def score(self, beta: FloatArray) -> tuple[FloatArray, float]:
        """Refit one support; return the fit and its score."""
        fit = beta.copy()
        return fit, self.problem.call(subsets.score, self._search, fit, True)

    def _wald_steps(self, beta: FloatArray) -> None:
        """Drop many columns at once, then add many, on a quadratic model, while that pays."""
        problem, costs, lowest = self.problem, self.costs, np.inf
        limits = s.Limits(tol=tolerance(costs[1]), max_iter=subsets.RANKING_STEPS)
        for _ in range(_MOST_WALD_STEPS):
            whole = problem.refit(beta[None].copy(), limits).betas[0]
            fit, score = self.score(wald_steps.pruned(problem, whole, costs))
            if score >= lowest - subsets.PRICE_TIE * costs[1]:
                return
            lowest, beta = score, wald_steps.extended(problem, fit, costs)
            if np.count_nonzero(beta) == np.count_nonzero(fit):
                return

    def nested(self, seeds: FloatArray) -> None:
        """Score each seed's largest coefficients, in growing numbers, while that pays."""
        data = self.problem.data
        if not data.is_tall and self.problem.call(subsets.nested, self._search, seeds):
            return
        # Start from the best support so far, and from the largest seed that may be fitted.
        sizes, best = np.count_nonzero(seeds[:, data.factors > 0], axis=1), self.best.copy()
        largest = np.where(sizes <= self._search.largest, sizes, -1).argmax()
        if self.lowest < np.inf:
            self._wald_steps(best)
        if sizes[largest] <= self._search.largest and not np.array_equal(seeds[largest], best):
            self._wald_steps(seeds[largest])

    def climb(self) -> None:
        """Add one column or two, drop one or swap one, until none of these helps."""
        if self.problem.data.is_tall or not self.problem.call(subsets.climb, self._search):
            self._wald_steps(self.best)


def best_support(
    problem: Problem, path: FloatArray, starts: FloatArray, price: float
) -> FloatArray:
    """Return the best unpenalized fit among supports grown from the path and the starts."""
    search = Supports(problem, price * np.arange(len(problem.data.X), dtype=float))
    for start in starts:
        search.score(start)
    search.nested(np.concatenate([starts, path[::-1]]))
    search.climb()
    # Noise columns can lead one search astray.
    if is_mt(problem.loss) and problem.data.p >= problem.data.n_rows:
        again = np.array(
            [forward_search(problem, width, _SECOND_TRIED) for width in _SECOND_WIDTHS]
        )
        lowest = search.lowest
        for start in again:
            search.score(start)
        search.nested(again)
        if search.lowest < lowest:
            search.climb()
    return search.best


def relax(
    problem: Problem,
    *,
    path: FloatArray,
    chosen: FloatArray,
    starts: FloatArray,
    price: float,
    bic_price: float,
) -> FloatArray:
    """Like `best_support`, but do not trade the rows that `chosen` fits for those it rejects.

    Without a penalty to resist it, a cluster of outliers at one leverage point can win the lowest
    loss. The sign is a fit that takes in rejected rows and, by BIC, does worse on all the others.
    The search is then repeated without the rejected rows.
    """
    beta, data = best_support(problem, path, starts, price), problem.data
    if not problem.loss.bounded:
        return beta
    before, after = (row_losses(problem.bound, b) for b in (chosen, beta))
    kept = before < 1
    weights = data.weights * kept
    rescued = (data.weights - weights) @ (1 - after)
    harm = weights @ (after - before)
    harm += bic_price * (np.count_nonzero(beta) - np.count_nonzero(chosen))
    if min(rescued, harm) <= bic_price or (share := weights.sum()) <= 0.5:
        return beta
    trimmed = replace(data, weights=weights / share, n=data.n * share, tame=data.tame & kept)
    starts = np.concatenate([chosen[None], starts])
    return best_support(Problem(trimmed, problem.loss), path, starts, price / share)
