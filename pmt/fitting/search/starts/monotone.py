"""Starts from a monotone robust fit, which bring back rows that the other starts give up on.

A row that the bisquare rejects has no gradient. So a factor's level whose mean is far from the rest
is never fitted, nor is anything else that only rejected rows bear on. Huber's loss has no such
minima, and resists outlying responses. It does not resist leverage points, but dummies have none:
so one start moves only the discrete columns, as in the M-S estimator of Maronna and Yohai (2000).
"""

import math
from dataclasses import replace

import numpy as np

from pmt._kernels.loops.huber import huber_fit
from pmt._kernels.loops.residuals import REJECTED_LOSS, is_harmless, rescue, row_losses
from pmt._kernels.solver import structures as s
from pmt._kernels.solver.fits import SEED
from pmt.arrays import FloatArray, Mask
from pmt.fitting.objective.losses import Huber, Transformed
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.sparse_columns import SparseColumns
from pmt.fitting.search.data.standardized import Standardized
from pmt.fitting.search.problem import Problem

_HUBER_TOL, _HUBER_STEPS = 1e-2, 40  # over the root of n; MT's own steps follow
_HUBER_ROWS_PER_COLUMN = 2  # with fewer, an unpenalized fit can absorb its outliers
_MOST_HUBER_COLUMNS = 2000  # with more, an unpenalized fit is slow
_MOST_REJECTED = 0.25  # beyond this share, the other starts have probably failed
_LOST_LEVEL_SHARE = 0.5  # a sparse column may be a lost level if this share of its rows is rejected
_FEW_VALUES = 0.25  # a column is discrete if one value fills this share of its rows
_DISCRETENESS_ROWS = 200  # rows that suffice to see that
_FEW_ROWS = 3.5  # fewer are no cluster, and gain too little to be weighed against the harm


def repeats_a_value(data: Standardized, among: Mask, share: float = _FEW_VALUES) -> Mask:
    """Mark the rows of X in which one value fills this share of the sample's rows `among`."""
    some = slice(0, data.n_rows, max(1, data.n_rows // _DISCRETENESS_ROWS))
    rows = sparse_columns.dense_rows(data.X, some).compress(among[some], axis=1)
    rows.sort(axis=1)
    run = max(int(share * rows.shape[1]), 1)
    return (rows[:, run:] == rows[:, :-run]).any(axis=1) | (rows.shape[1] < 2)


def discrete_columns(data: Standardized) -> Mask:
    """Mark dummies, contrasts, their interactions and the like, and the intercept."""
    return data.remember_of_columns("discrete", lambda: repeats_a_value(data, data.weights > 0))


def _huber_fit(mt: Problem, beta: FloatArray, rows: Mask, *, wide: bool = False) -> FloatArray:
    """Minimise Huber's loss on the support of `beta`, or by a lasso on all columns if `wide`."""
    assert isinstance(mt.loss, Transformed)
    data, beta = mt.data, beta.copy()
    huber = Problem(data, Huber(mt.loss.family, mt.loss.rho)).variant(rows)
    most = min(data.n_rows // _HUBER_ROWS_PER_COLUMN, _MOST_HUBER_COLUMNS)
    limits = s.Limits(_HUBER_TOL / math.sqrt(data.n), _HUBER_STEPS, most)
    mt.call(huber_fit, mt.bound, huber, beta, wide, limits)
    return beta


def _candidates(
    mt: Problem, best: FloatArray, rejected: FloatArray, discrete: Mask
) -> list[FloatArray]:
    data = mt.data
    usable = np.append(True, data.scale > 0)
    most = min(data.n_rows / _HUBER_ROWS_PER_COLUMN, _MOST_HUBER_COLUMNS)
    empty, rows, found = mt.intercepts()[0], data.starting_rows, []
    has_discrete = (discrete & usable)[1:].any()
    if data.p <= most:
        found.append(_huber_fit(mt, empty + SEED * usable, rows))
        if rejected[~rows].any():  # the far end of a skewed column may be a good leverage point
            found.append(_huber_fit(mt, found[0], data.weights > 0))
    elif most == _MOST_HUBER_COLUMNS and isinstance(
        data.X, SparseColumns
    ):  # a lasso would take in noise
        has_entry = data.X.entries != 0
        is_lost = has_entry @ rejected > _LOST_LEVEL_SHARE * (has_entry @ data.weights)
        found.append(_huber_fit(mt, best + SEED * is_lost, rows))
    elif has_discrete or rejected.sum() > _MOST_REJECTED:
        found.append(_huber_fit(mt, empty, rows, wide=True))
    held = best * ~discrete
    if (
        has_discrete
        and np.count_nonzero(discrete & usable) <= most
        and (held.any() or data.p > most)
    ):
        shifted = Problem(replace(data, offset=data.offset + held @ data.X), mt.loss)
        moved = best * discrete + SEED * (discrete & usable)
        found.append(held + _huber_fit(shifted, moved, rows))
    return found


def rescuing_starts(mt: Problem, starts: FloatArray) -> FloatArray:
    """Return those monotone starts that fit some rows which the best of `starts` rejects."""
    data = mt.data
    if data.subsample is not data and not discrete_columns(data)[1:].any():  # no level to miss
        return rescuing_starts(Problem(data.subsample, mt.loss), starts)
    best = starts[mt.mean_losses(starts).argmin()]
    rejected = (row_losses(mt.bound, best) > REJECTED_LOSS) * data.weights
    if not rejected.any():
        return starts[:0]
    discrete = discrete_columns(data)
    if discrete[1:].any():  # a large cluster of outliers repeats a value too
        discrete = discrete & repeats_a_value(data, rejected == 0)
    candidates = np.array(_candidates(mt, best, rejected, discrete)).reshape(-1, len(best))
    mt.refit(candidates, s.Limits(_HUBER_TOL / math.sqrt(data.n), _HUBER_STEPS))
    helps = np.zeros(len(candidates), bool)
    for k, beta in enumerate(candidates):
        found = rescue(mt.bound, best, beta)
        helps[k] = found.rows > 0
        # Only quantities can fit a cluster. Many can hide the harm, so each pays BIC's price.
        if found.rows >= _FEW_ROWS and beta[~discrete].any():
            further = max(np.count_nonzero(beta[~discrete]) - np.count_nonzero(best[~discrete]), 0)
            helps[k] = is_harmless(found, further * np.log(data.n) / (mt.kappa(best) * data.n))
    return candidates[helps]
