"""Standardization of dense columns."""

import math

from pmt.compiling.entries import entry
from pmt.compiling.hints import AnyTable, Table, Vector
from pmt.solver.linalg import dot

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
