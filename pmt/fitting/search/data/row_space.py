"""A ridge problem with more columns than rows, rotated to the space that its rows span."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from pmt._kernels.solver.structures import aligned
from pmt.arrays import FloatArray
from pmt.fitting.inputs import memory
from pmt.fitting.search.data.sparse_columns import Columns, dense
from pmt.fitting.search.data.standardized import Standardized

_ROW_RANK_TOL = 1e-12  # of a row's squared length: what remains of it beyond that is rounding error


def _row_products(X: Columns, weights: FloatArray) -> FloatArray:
    """Return `X' diag(weights) X`."""
    if isinstance(X, np.ndarray):
        scaled = X[1:] if np.all(weights[1:] == 1) else X * np.sqrt(weights)[:, None]
        return scaled.T @ scaled
    real, pull = np.arange(X.shape[1]) < X.n_rows, weights * X.shifts
    cross = np.outer(X.entries.T @ pull - real * (X.shifts @ pull) / 2, real)
    return (X.entries.T @ sparse.diags_array(weights) @ X.entries).toarray() - cross - cross.T


class RowSpace:
    """A pivoted Cholesky factor of XX' serves as the new columns.

    It gives the same fits for the same penalty as the thin SVD of Hastie and Tibshirani (2004),
    for a fraction of the work. The rows are put in the pivots' order, so that the solver can skip
    the factor's zeros.
    """

    def __init__(self, data: Standardized) -> None:
        self._X = data.X
        self._free = np.flatnonzero(data.factors == 0)
        self._inverse = data.inverse_factors
        memory.require(5 * data.n_rows**2, f"A ridge on {data.n_rows:,} rows and more columns")
        products = _row_products(data.X, self._inverse)
        norms = np.sqrt(np.diag(products))
        norms[norms == 0] = 1.0
        cosines = products / np.outer(norms, norms)
        factor, pivots, rank, _ = linalg.lapack.dpstrf(cosines, tol=_ROW_RANK_TOL)
        order = pivots - 1
        factor = np.triu(factor[:rank]) * norms[order]
        self._rows, self._triangle = order[:rank], factor[:, :rank]
        free = len(self._free)
        X = aligned(free + rank, data.X.shape[1])
        X[:free], X[free:] = dense(data.X[self._free])[:, order], factor
        self._order, factors = order, np.append(np.zeros(free), np.ones(rank))
        rows = {name: getattr(data, name)[order] for name in ("y", "weights", "offset", "tame")}
        if data.trials is not None:
            rows["trials"] = np.resize(data.trials, len(order))[order]
        self._data = replace(data, X=X, factors=factors, full=free, **rows)

    def sample(self, y: FloatArray) -> Standardized:
        """Return the new columns, with these responses."""
        return self._data.with_responses(y[self._order])

    def rotate(self, betas: FloatArray) -> FloatArray:
        """Return coefficients on the new columns with the same fitted values."""
        fitted = ((betas * (self._inverse > 0)) @ self._X)[:, self._rows]
        rotated = linalg.solve_triangular(self._triangle, fitted.T, trans="T", check_finite=False)
        return np.ascontiguousarray(np.hstack([betas[:, self._free], rotated.T]))

    def restore(self, betas: FloatArray) -> FloatArray:
        """Return the coefficients on the original columns."""
        rotated = betas[:, len(self._free) :].T
        dual = np.zeros((len(betas), self._X.shape[1]))
        dual[:, self._rows] = linalg.solve_triangular(self._triangle, rotated, check_finite=False).T
        result = np.ascontiguousarray((self._X @ dual.T).T * self._inverse)
        result[:, self._free] = betas[:, : len(self._free)]
        return result
