"""A level whose rows are all outliers in the same way has an effect."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pmt._kernels.loops.row_model import REGULAR
from pmt._kernels.loops.vectors import quantile
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.belonging import responses
from pmt.fitting.belonging.responses import RowModel
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.standardized import Standardized
from pmt.fitting.search.starts.monotone import discrete_columns

_MOST = 0.6  # the share of a level's rows that must be outliers, and that its effect must explain
_LEVEL = 0.01  # of the test that chance put so many outliers there, after Bonferroni's correction


def _suspect_levels(
    data: Standardized, factors: list[IntArray], weights: FloatArray, is_out: Mask
) -> Iterator[tuple[Mask, IntArray]]:
    """Yield the rows of each level that is rich in outliers, and the rows of X that describe it."""
    outliers = weights * is_out
    discrete = np.flatnonzero(discrete_columns(data) & np.append(False, data.scale > 0))
    # A standardized dummy is over 1 in its rarer level.
    squares = sparse_columns.squares(data.X[discrete], outliers)
    for j in discrete[squares > _MOST**2 * weights.sum() / 2]:
        column = sparse_columns.dense(data.X[j : j + 1])[0]
        if len(values := np.unique(column[weights > 0].round(9))) == 2:
            yield np.isclose(column, values[np.abs(values).argmax()]), np.array([0, j])
    for dummies in factors:  # the reference level has the lowest sum of its dummies
        sums = np.ones(len(dummies)) @ data.X[dummies]
        yield np.isclose(sums, sums[weights > 0].min()), np.append(0, dummies)


def with_effects(
    data: Standardized, factors: list[IntArray], model: RowModel, beta: FloatArray
) -> FloatArray | None:
    """Return `beta` with a large effect for each level that needs one; None if there is none.

    `factors` holds the rows of X of each factor's dummies.
    """
    eta, changed = data.eta(beta), beta.copy()
    weights, is_out = model.rows.frequencies, model.sums(eta)[REGULAR] < 0.5
    residuals = responses.on_link_scale(model)[0] - eta
    for rows, columns in _suspect_levels(data, factors, weights, is_out):
        count, out = weights @ rows, weights @ (rows & is_out)
        elsewhere = (weights @ (is_out & ~rows) + 1) / (weights @ ~rows + 2)
        if out < max(_MOST * count, 2 if len(model.rows.trials) == 0 else 1):
            continue
        if special.betainc(out, count - out + 1, elsewhere) > _LEVEL / data.p and count > 1:
            continue
        shift = quantile(residuals, weights * rows, 0.5)
        if np.average(model.sums(eta + shift * rows)[REGULAR], weights=weights * rows) > _MOST:
            Z = data.X[columns]
            solution = np.linalg.lstsq(sparse_columns.gram(Z, weights), Z @ (weights * rows))[0]
            changed[columns] += shift * solution
    return changed if (changed != beta).any() else None
