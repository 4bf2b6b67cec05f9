"""Does the noise of a continuous response spread more in some rows than in others?"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from pmt._kernels.loops.vectors import quantile
from pmt.arrays import FloatArray, IntArray
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.standardized import Standardized

_BINS, _ROUNDS = 5, 3  # of a quantity; and the most columns that the spread can follow
_LEVEL = 0.005  # of the test, after Bonferroni's correction
WIDER = 2.0  # the least ratio of two spreads that matters


def _centred_ranks(values: FloatArray, weights: FloatArray) -> FloatArray:
    codes = np.unique(values, return_inverse=True)[1]
    shares = np.bincount(codes, weights) / weights.sum()
    return (shares.cumsum() - shares / 2 - 0.5)[codes]


def _bins(values: FloatArray, weights: FloatArray) -> IntArray:
    """Number the rows by their value, or by its fifth if there are many."""
    distinct, codes = np.unique(values.round(9), return_inverse=True)
    if len(distinct) <= _BINS + 1:  # the padding has a value too
        return codes
    return ((_centred_ranks(codes.astype(float), weights) + 0.5) * _BINS).astype(int)


def _promising(data: Standardized, eta: FloatArray, scores: FloatArray) -> Iterator[FloatArray]:
    """Yield `eta`, and the columns that go most with the rows' `scores`, by value and by square."""
    yield eta
    for association in (data.X @ scores, sparse_columns.squares(data.X, scores)):
        best = np.abs(association[1:]).round(9).argmax()
        yield sparse_columns.dense(data.X[1 + best : 2 + best])[0]


def _medians(values: FloatArray, weights: FloatArray, bins: IntArray) -> FloatArray:
    """Return, for each row, the median of its bin; NaN if that has no weight."""
    each = (weights * (bins == number) for number in range(bins.max() + 1))
    return np.array([quantile(values, own, 0.5) if own.any() else np.nan for own in each])[bins]


def spreads(
    data: Standardized, eta: FloatArray, residuals: FloatArray, weights: FloatArray
) -> FloatArray | None:
    """Return each row's spread over the typical one, or None if they are all alike.

    Kruskal and Wallis's test compares the sizes of the `residuals` between the bins of a column,
    or of `eta`. Those that clearly differ give a factor: their median size.
    """
    sizes, factors = np.abs(residuals - quantile(residuals, weights, 0.5)), np.ones(len(eta))
    for _ in range(_ROUNDS):
        scores, tests = weights * _centred_ranks(sizes / factors, weights), []
        for bins in (_bins(values, weights) for values in _promising(data, eta, scores)):
            counts = np.bincount(bins, weights)
            statistic = 12 * np.sum(np.bincount(bins, scores) ** 2 / np.maximum(counts, 1e-300))
            tests.append(
                (special.chdtrc(np.count_nonzero(counts) - 1, statistic), -statistic, bins)
            )
        p_value, _, bins = min(tests, key=lambda test: (math.isnan(test[0]), *test[:2]))
        if not p_value < _LEVEL / (2 * data.p + 1):
            break
        medians = _medians(sizes / factors, weights, bins)
        if not np.nanmax(medians) > WIDER * np.nanmin(medians) > 0:
            break
        factors *= np.nan_to_num(
            medians / quantile(medians[weights > 0], weights[weights > 0], 0.5), nan=1.0
        )
    return factors if np.ptp(factors) else None
