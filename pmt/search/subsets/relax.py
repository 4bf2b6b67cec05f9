"""Relaxed MT: an unpenalized fit, on a support chosen by the extended BIC.

The refit follows Meinshausen (2007), and the criterion Chen and Chen (2008).
"""

from dataclasses import replace

import numpy as np

from pmt.arrays import FloatArray
from pmt.search.core.problem import Problem, tolerance
from pmt.search.starts.forward import extensions, forward_search
from pmt.search.subsets import wald_steps
from pmt.solver import structures as s

_RANKING_STEPS = 25  # enough to rank supports
_PRICE_TIE = 1e-5  # of the price
_ADDED, _DROPPED = 3, 10  # columns tried in each kind of move
# A second column is added after a move that loses at most this many prices: it could hardly make
# up for more.
_LOSS_AFTER_ADDING, _LOSS_AFTER_DROPPING = 0.6, 2.0
# Beyond this many columns, single moves are too slow. With these rows for each, a quadratic model
# can judge many at once; a few such steps are usually enough.
_LARGE_SUPPORT, _WALD_ROWS_PER_COLUMN, _MOST_WALD_STEPS = 40, 4, 20
_SIZES_PAST_BEST = 3  # nested supports grow at least this far beyond the best one
# With p >= n, further forward searches use narrower losses, and try more columns at each step.
_SECOND_WIDTHS, _SECOND_TRIED = (3.0, 4.0), 10


class Supports:
    """Scores supports by `mean loss + costs[size]`, and remembers the best."""

    def __init__(self, problem: Problem, costs: FloatArray) -> None:
        self.problem, self.costs, self.price = problem, costs, float(costs[1])
        self.limits = s.Limits(tol=tolerance(self.price), max_iter=_RANKING_STEPS)
        self.optional = problem.data.factors > 0
        self.largest = problem.data.n_rows // 2  # beyond this, half of the rows fit exactly
        self.seen: set[bytes] = set()
        self.best, self.lowest = np.zeros(0), np.inf

    def score(self, betas: FloatArray, again: bool = False) -> tuple[FloatArray, FloatArray]:
        """Refit the supports not met before (all, if `again`); return fits and scores."""
        supports = (betas != 0) & self.optional
        sizes, new = supports.sum(axis=1), []
        packed = np.packbits(supports, axis=1)
        keys, width = packed.tobytes(), packed.shape[1]
        for row, size in enumerate(sizes.tolist()):
            key = keys[row * width : (row + 1) * width]
            if (again or key not in self.seen) and size <= self.largest:
                self.seen.add(key)
                new.append(row)
        if not new:
            return betas[:0], np.zeros(0)
        fits = self.problem.refit(betas.take(new, axis=0), self.limits)
        scores = fits.loss + self.costs[sizes.take(new)]
        if scores[winner := scores.argmin()] < self.lowest - _PRICE_TIE * self.price:
            self.best, self.lowest = fits.betas[winner], scores[winner]
        return fits.betas, scores

    def _is_large(self, size: int) -> bool:
        """Tell whether single moves would be too many, where a quadratic model can be trusted."""
        return size > _LARGE_SUPPORT and self.problem.data.n > _WALD_ROWS_PER_COLUMN * size

    def _wald_steps(self, beta: FloatArray) -> None:
        """Drop many columns at once, then add many, on a quadratic model, while that pays."""
        lowest = np.inf
        for _ in range(_MOST_WALD_STEPS):
            whole = self.problem.refit(beta[None].copy(), self.limits).betas[0]
            fits, scores = self.score(
                wald_steps.pruned(self.problem, whole, self.costs)[None], again=True
            )
            if not len(scores) or scores[0] > lowest - _PRICE_TIE * self.price:
                return
            lowest, beta = scores[0], wald_steps.extended(self.problem, fits[0], self.costs)
            if np.count_nonzero(beta) == np.count_nonzero(fits[0]):
                return

    def _wald_steps_from(self, seeds: FloatArray) -> None:
        """Start from the best support so far, and from the largest seed that may be fitted."""
        sizes = np.count_nonzero(seeds[:, self.optional], axis=1)
        largest = np.where(sizes <= self.largest, sizes, -1).argmax()
        best = self.best
        if len(best):
            self._wald_steps(best)
        if sizes[largest] <= self.largest and not np.array_equal(seeds[largest], best):
            self._wald_steps(seeds[largest])

    def nested(self, seeds: FloatArray) -> None:
        """Score each seed's largest coefficients, in growing numbers, while that pays."""
        columns = np.flatnonzero(seeds.any(axis=0) & self.optional)
        if self.problem.data.is_tall:
            return self._wald_steps_from(seeds)
        ranks = (-np.abs(seeds[:, columns])).argsort(axis=1, kind="stable").argsort(axis=1)
        low, high = 0, _SIZES_PAST_BEST + 1
        while low <= len(columns):
            kept = ranks[:, None, :] < np.arange(low, high)[:, None]
            betas = seeds.repeat(high - low, axis=0)
            betas[:, columns] *= kept.reshape(len(betas), len(columns))
            self.score(betas)
            if np.count_nonzero(self.best[self.optional]) < high - _SIZES_PAST_BEST:
                break
            if self._is_large(high):
                return self._wald_steps_from(seeds)
            low, high = high, high + max(_SIZES_PAST_BEST, high // 2)

    def extend(self, betas: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
        """Score each of `betas` with each of its `count` most promising columns added."""
        gradients = self.problem.inspect(betas, gradients=True).gradients
        more = [extensions(*pair, count) for pair in zip(betas, gradients, strict=True)]
        return self.score(np.concatenate([betas[:0], *more]))

    def climb(self) -> None:
        """Add one column or two, drop one or swap one, until none of these helps."""
        before = np.inf
        while self.lowest < before:
            before, beta = self.lowest, self.best
            if self.problem.data.is_tall or self._is_large(int(np.count_nonzero(beta))):
                return self._wald_steps(beta)
            active = np.flatnonzero((beta != 0) & self.optional)
            weakest = active[np.abs(beta[active]).argsort()[:_DROPPED]]
            dropped = beta[None].repeat(len(weakest), axis=0)
            dropped[np.arange(len(weakest)), weakest] = 0.0
            added, scores = self.extend(beta[None], _ADDED)
            dropped, drop_scores = self.score(dropped, again=True)
            added = added[scores < before + _LOSS_AFTER_ADDING * self.price]
            dropped = dropped[drop_scores < before + _LOSS_AFTER_DROPPING * self.price]
            if len(second := np.concatenate([added, dropped])):
                self.extend(second, _ADDED)


def best_support(
    problem: Problem, path: FloatArray, starts: FloatArray, price: float
) -> FloatArray:
    """Return the best unpenalized fit among supports grown from the path and the starts."""
    search = Supports(problem, price * np.arange(len(problem.data.X), dtype=float))
    search.score(starts, again=True)
    search.nested(np.concatenate([starts, path[::-1]]))
    search.climb()
    if problem.data.p >= problem.data.n_rows:  # noise columns can lead one search astray
        again = np.array(
            [forward_search(problem, width, _SECOND_TRIED) for width in _SECOND_WIDTHS]
        )
        lowest = search.lowest
        search.score(again, again=True)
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

    Without a penalty to resist it, a clump of outliers at one leverage point can win the lowest
    loss. The sign is a fit that takes in rejected rows and, by BIC, does worse on all the others.
    The search is then repeated without the rejected rows.
    """
    beta, data = best_support(problem, path, starts, price), problem.data
    before, after = (problem.rows(b)[s.VALUE] for b in (chosen, beta))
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
