"""Which columns come and go, which of them together, and in what order.

The order follows from the columns' contents. So the random numbers that each gets do not depend on
its place in the user's table.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pmt.arrays import FloatArray, IntArray
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.standardized import Standardized

_MOST_CANDIDATES = 2000  # single columns that the sampler looks at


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

    def candidates(
        self,
        data: Standardized,
        beta: FloatArray,
        derivatives: Callable[[], tuple[FloatArray, FloatArray]],
    ) -> tuple[Standardized, "SampledVariables", IntArray]:
        """Of very many columns, keep those in `beta`, and the best by the rows' score test.

        Return the narrower data, their variables, and the rows of `data.X` that they keep.
        """
        if len(self.singles) <= _MOST_CANDIDATES:
            return data, self, np.arange(len(beta))
        score, curvature = derivatives()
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
