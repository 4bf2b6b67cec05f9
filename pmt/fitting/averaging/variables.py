"""Which columns come and go, which of them together, and in what order.

The order follows from the columns' contents. So the random numbers that each gets do not depend on
its place in the user's table.
"""

from dataclasses import dataclass, replace

import numpy as np

from pmt.arrays import FloatArray, IntArray
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.standardized import Standardized

_MOST_CANDIDATES = 2000  # single columns that the sampler looks at
_ALIKE = 0.7  # the correlation from which two columns also come and go together


def _by_contents(data: Standardized) -> IntArray:
    """Return the columns that vary, by their correlation with the ranks of the response."""
    codes = np.unique(data.y, return_inverse=True)[1]
    shares = np.bincount(codes, data.weights)
    correlations = data.X @ (data.weights * (shares.cumsum() - shares / 2 - 0.5)[codes])
    keys = np.abs([data.centre * data.inverse_scale[1:], correlations[1:]]).round(9)
    order = np.lexsort(-keys)
    return 1 + order[data.scale[order] > 0]


@dataclass(frozen=True)
class SampledVariables:
    """Rows of a standardized X. `count` is that of the optional variables, looked at or not."""

    forced: IntArray  # the intercept first
    singles: IntArray
    factors: list[IntArray]
    count: int

    @classmethod
    def of(
        cls, data: Standardized, factors: list[IntArray], *, selects: bool
    ) -> "SampledVariables":
        """`factors` holds the dummies of each. One with a forced dummy is forced whole."""
        order, is_optional = _by_contents(data), (data.factors > 0) & selects
        rank = np.zeros(len(data.X), int)
        rank[order] = 1 + np.arange(len(order))
        is_single, is_forced, optional = is_optional.copy(), ~is_optional, []
        for dummies in factors:
            varying = dummies[rank[dummies] > 0]
            varying = varying[rank[varying].argsort()]
            is_single[varying], is_forced[varying] = False, is_forced[varying].any()
            if len(varying) and not is_forced[varying[0]]:
                optional.append(varying)
        singles = order[is_single[order]]
        optional.sort(key=lambda varying: rank[varying[0]])
        return cls(
            np.append(0, order[is_forced[order]]), singles, optional, len(singles) + len(optional)
        )

    def correlations(self, data: Standardized) -> tuple[IntArray, float]:
        """Return (pairs, 2), of single columns and their most correlated one, if much alike.

        Also return the mean sum of a column's squared correlations, less what chance gives.
        """
        some = data.subsample
        if len(self.singles) < 2:
            return np.zeros((0, 2), int), 1.0
        X = some.X[self.singles]
        if isinstance(X, np.ndarray):
            X = (X * np.sqrt(some.weights)).astype(np.float32)
            products = X @ X.T
        else:
            products = sparse_columns.gram(X, some.weights)
        inverse_lengths = 1 / np.sqrt(np.maximum(products.diagonal(), 1e-30))
        np.fill_diagonal(products, 0)
        likeness = np.abs(products, out=products)
        likeness *= inverse_lengths
        own, partners = np.arange(len(products)), likeness.argmax(axis=1)
        is_alike = likeness[own, partners] * inverse_lengths > _ALIKE
        pairs = np.unique(np.sort(np.column_stack([own, partners])[is_alike], axis=1), axis=0)
        squares = np.einsum("jk,jk->j", likeness, likeness) * inverse_lengths**2
        by_chance = len(own) / min(some.n, some.n_rows)
        return self.singles[pairs], 1 + max(float(squares.mean()) - by_chance, 0.0)

    def candidates(
        self,
        data: Standardized,
        beta: FloatArray,
        score: FloatArray,
        curvature: FloatArray,
    ) -> tuple[Standardized, "SampledVariables", IntArray]:
        """Of very many columns, keep those in `beta`, and the best by the rows' score test.

        Return the narrower data, their variables, and the rows of `data.X` that they keep.
        """
        if len(self.singles) <= _MOST_CANDIDATES:
            return data, self, np.arange(len(beta))
        tests = (data.X @ score) ** 2 / (sparse_columns.squares(data.X, curvature) + 1e-300)
        tests = np.where(beta != 0, np.inf, tests)[self.singles]
        most = max(_MOST_CANDIDATES, int(np.isinf(tests).sum()))
        singles = self.singles[np.sort(np.argsort(-tests, kind="stable")[:most])]
        kept = np.sort(np.concatenate([self.forced, singles, *self.factors]))
        forced, singles, *factors = map(kept.searchsorted, (self.forced, singles, *self.factors))
        return (
            data.of_columns(kept),
            replace(self, forced=forced, singles=singles, factors=factors),
            kept,
        )
