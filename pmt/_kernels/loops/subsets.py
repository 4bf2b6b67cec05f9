"""A stepwise search for the support with the lowest `mean loss + costs[size]`.

Every support is fitted without a penalty. Its size counts the optional columns: those with one.
"""

import math
from dataclasses import dataclass

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices, Table, Vector
from pmt._kernels.compiling.jit import inline_kernel, routine
from pmt._kernels.compiling.records import Struct
from pmt._kernels.loops.forward import promising, tolerance
from pmt._kernels.loops.vectors import (
    assign,
    by_falling,
    copied,
    count_nonzero,
    distances,
    indices,
    scrambled,
    table,
    vector,
)
from pmt._kernels.solver import structures as s
from pmt._kernels.solver.fits import SEED, mean_loss, refit
from pmt._kernels.solver.structures import BoundProblem, Limits

RANKING_STEPS = 25  # enough to rank supports
PRICE_TIE = 1e-5  # of the price

_ADDED, _DROPPED = 3, 10  # columns tried in each kind of move
# A second column is added after a move that loses at most this many prices: it could hardly make
# up for more.
_LOSS_AFTER_ADDING, _LOSS_AFTER_DROPPING = 0.6, 2.0
# Beyond this many columns, single moves are too slow. With these rows for each, a quadratic model
# can judge many at once.
_LARGE_SUPPORT, _WALD_ROWS_PER_COLUMN = 40, 4
_SIZES_PAST_BEST = 3  # nested supports grow at least this far beyond the best one


@dataclass(eq=False)
class Search(Struct):
    """The state of one search."""

    problem: BoundProblem
    costs: Vector  # (q,)
    largest: int  # size
    best: Vector  # (q,)
    lowest: Vector  # (1,): its score, or infinity
    seen: Indices  # hashes of the supports met; one that is crowded out is only fitted again


@inline_kernel
def _is_large(search: Search, size: int) -> bool:
    return size > _LARGE_SUPPORT and search.problem.total_weight > _WALD_ROWS_PER_COLUMN * size


@routine_entry
def _optional(search: Search, beta: Vector) -> Indices:
    """Return the optional columns of a support."""
    factors, chosen, size = search.problem.pen.factors, indices(count_nonzero(beta)), 0
    for j in range(len(beta)):
        if beta[j] != 0.0 and factors[j] > 0.0:
            chosen[size], size = j, size + 1
    return chosen[:size]


@routine_entry
def score(search: Search, beta: Vector, again: bool) -> float:
    """Refit `beta` (q,) in place, remember it if it is the best, and return its score.

    The score is infinite if the support is too large, or was met before and is not wanted `again`.
    """
    columns, key, price = _optional(search, beta), scrambled(-2), search.costs[1]
    for a in range(len(columns)):
        key ^= scrambled(columns[a])
    slot = key % len(search.seen)
    if len(columns) > search.largest or (search.seen[slot] == key and not again):
        return math.inf
    search.seen[slot] = key
    refit(search.problem, beta, 0.0, Limits(tolerance(price), RANKING_STEPS, 0))
    result = search.problem.w.totals[s.MEAN_LOSS] + search.costs[len(columns)]
    if result < search.lowest[0] - PRICE_TIE * price:
        assign(search.best, beta)
        search.lowest[0] = result
    return result


@routine_entry
def _by_size(search: Search, beta: Vector) -> Indices:
    """Return the optional columns, the largest coefficient's first."""
    return by_falling(distances(beta, 0.0), _optional(search, beta))


@routine_entry
def nested(search: Search, seeds: Table) -> bool:
    """Score the largest coefficients of each seed (m, q), in growing numbers, while that pays.

    Return False if the supports grow too large for that.
    """
    low, high = 0, _SIZES_PAST_BEST + 1
    while True:
        for m in range(len(seeds)):
            order = _by_size(search, seeds[m])
            for size in range(min(low, len(order)), min(high, len(order) + 1)):
                beta = copied(seeds[m])
                for a in range(size, len(order)):
                    beta[order[a]] = 0.0
                score(search, beta, False)
        if len(_optional(search, search.best)) < high - _SIZES_PAST_BEST:
            return True
        if _is_large(search, high):
            return False
        low, high = high, high + max(_SIZES_PAST_BEST, high // 2)


@routine
def _extend(search: Search, beta: Vector, fits: Table, scores: Vector) -> None:
    """Score `beta` with each of its most promising columns added, in the first rows of `fits`."""
    mean_loss(search.problem, beta)
    columns = promising(search.problem, beta, _ADDED)
    for a in range(_ADDED):
        scores[a] = math.inf
        if a < len(columns):
            assign(fits[a], beta)
            fits[a, columns[a]] = SEED
            scores[a] = score(search, fits[a], False)


@routine_entry
def climb(search: Search) -> bool:
    """Improve the best support until no move helps; return False if it grows too large for that.

    1. Add each of a few promising columns, and drop each of the weakest.
    2. After each of those moves that did not lose much, add a second column.
    """
    before, price, q = math.inf, search.costs[1], len(search.best)
    fits, scores = table(_ADDED + _DROPPED, q), vector(_ADDED + _DROPPED)
    spare_fits, spare_scores = table(_ADDED, q), vector(_ADDED)
    while search.lowest[0] < before:
        before, beta = search.lowest[0], copied(search.best)
        if _is_large(search, count_nonzero(beta)):
            return False
        _extend(search, beta, fits, scores)
        order = _by_size(search, beta)
        moves = _ADDED + min(len(order), _DROPPED)
        for m in range(_ADDED, moves):
            assign(fits[m], beta)
            fits[m, order[len(order) - 1 - (m - _ADDED)]] = 0.0
            scores[m] = score(search, fits[m], True)
        for m in range(moves):
            allowed = _LOSS_AFTER_ADDING if m < _ADDED else _LOSS_AFTER_DROPPING
            if scores[m] < before + allowed * price:
                _extend(search, fits[m], spare_fits, spare_scores)
    return True
