"""Standardization of dense columns."""

import math

from pmt._kernels.compiling.entries import entry, routine_entry
from pmt._kernels.compiling.hints import AnyTable, Flags, Table, Vector
from pmt._kernels.loops.vectors import vector
from pmt._kernels.solver.linalg import dot

_BINS = 128
_TILE = 64  # rows that are transposed at a time, so that they stay in the cache
_SPREAD_ROUNDING = 1e-15  # a spread below this share of the mean is rounding error


@entry
def standardize(raw: AnyTable, weights: Vector, X: Table, centre: Vector, scale: Vector) -> None:
    """Write the columns of `raw` to `X[1:]`, with weighted mean 0 and variance 1.

    A column that is constant, to rounding error, becomes zero and gets scale 0.

    raw: (rows, p), unpadded. weights: (n,). X: (p + 1, n). centre, scale: (p,).
    """
    n, p = raw.shape
    for first in range(0, n, _TILE):
        for j in range(p):
            for i in range(first, min(first + _TILE, n)):
                X[j + 1, i] = raw[i, j] - raw[0, j]
    length = X.shape[1]
    for j in range(p):
        column, weighted = X[j + 1], X[0]
        for i in range(n, length):
            column[i] = 0.0
        mean = dot(column, weights, length)
        for i in range(length):
            column[i] -= mean
            weighted[i] = weights[i] * column[i]
        spread = math.sqrt(dot(column, weighted, length))
        centre[j] = raw[0, j] + mean
        scale[j] = 0.0 if spread <= _SPREAD_ROUNDING * abs(centre[j]) else spread
        inverse = 1.0 / spread if scale[j] > 0.0 else 0.0
        for i in range(length):
            column[i] *= inverse if i < n else 0.0
    for i in range(length):
        X[0, i] = i < n


@routine_entry
def screen(X: Table, weights: Vector, deviations: float, may_be_wild: Flags) -> None:
    """Mark the rows of X (p, padded n) in which a value may lie so many median deviations out.

    A histogram brackets the median, and so bounds the largest deviation. No value is wild unless
    half of the weight lies near the median, within that bound over `deviations`.
    """
    for j in range(len(X)):
        column, low, high = X[j], math.inf, -math.inf
        for i in range(len(weights)):
            low, high = min(low, column[i]), max(high, column[i])
        below, density = vector(_BINS + 2), _BINS / (high - low) if high > low else 0.0
        for i in range(len(weights)):
            below[1 + int((column[i] - low) * density)] += weights[i]
        for b in range(_BINS + 1):
            below[b + 1] += below[b]
        half, middle = 0.5 * below[_BINS + 1] * (1.0 - 1e-9), 0
        while below[middle + 1] < half:
            middle += 1
        reach = int(max(middle + 1, _BINS - middle) / deviations) + 1  # in bins
        near = below[min(middle + reach, _BINS) + 1] - below[max(middle - reach, 0)]
        may_be_wild[j] = near >= half and high > low
