"""From a sample to standardized columns, dense or sparse, with or without their wild values."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pmt._kernels.loops import scaling
from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.inputs import memory
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.search.data.sparse_columns import SparseColumns
from pmt.fitting.search.data.standardized import Standardized, quantiles

# Typical deviations from the median: 6.7 standard deviations of a normal column.
_WILD_DEVIATIONS = 10.0
_TIED_SHARE = 0.25  # with more rows than this at the median, the usual deviation is too small
_SCALED_BLOCK = 2**17  # entries that are examined at a time, to bound the memory
_ROW_VECTORS = 40  # that a fit holds at once

Cells = list[tuple[IntArray, int]]  # for each column that has wild values: their rows, and it


def deviations(columns: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each column's median, and the typical deviation from it.

    That is the median deviation. Where a quarter of the rows sit at the median, only the others
    count, so it never vanishes and no value of a dummy is wild.
    """
    median = quantiles(columns, weights)
    deviation = np.abs(columns - median[:, None])
    typical = quantiles(deviation, weights)
    for j in np.flatnonzero((deviation == 0) @ weights > _TIED_SHARE * weights.sum()):
        moved = deviation[j] > 0
        typical[j] = quantiles(deviation[j, moved], weights[moved])[0] if moved.any() else 0.0
    return median, typical


def _wild(columns: FloatArray, weights: FloatArray) -> Mask:
    median, typical = deviations(columns, weights)
    return np.abs(columns - median[:, None]) > _WILD_DEVIATIONS * typical[:, None]


def _moments(values: FloatArray, weights: FloatArray) -> tuple[float, float]:
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def _dense(
    raw: FloatArray, weights: FloatArray, robust: Mask
) -> tuple[FloatArray, FloatArray, FloatArray, Cells]:
    """Return the columns, their centre and scale, and the wild cells of the `robust` columns."""
    n, p = raw.shape
    cells: Cells = []
    X, (centre, scale) = s.aligned(p + 1, s.padded(n)), np.empty((2, p))
    scaling.standardize(raw, weights, X, centre, scale)
    block, weights, suspect = max(1, _SCALED_BLOCK // n), weights[:n], np.zeros(p, bool)
    if robust.any() and np.isfinite(scale).all():
        scaling.screen(X[1:], weights, _WILD_DEVIATIONS, suspect)
    for first in range(0, len(suspects := np.flatnonzero(suspect & robust)), block):
        some = suspects[first : first + block]
        for j, wild in zip(some, _wild(X[1 + some, :n], weights), strict=True):
            if wild.any():
                column = X[1 + j, :n]
                mean, spread = _moments(column, weights * ~wild)
                column[:] = (column - mean) / spread
                centre[j] += mean * scale[j]
                scale[j] *= spread
                cells.append((np.flatnonzero(wild), j))
    return X, centre, scale, cells


def _mostly_zero(
    X: sparse.csr_array, weights: FloatArray, robust: Mask
) -> tuple[FloatArray, FloatArray, Cells]:
    """Like `_dense`, for the rows of X, which are left as they are."""
    cells: Cells = []
    centre, entry_weights = X @ weights, weights[X.indices]
    column = np.repeat(np.arange(X.shape[0]), np.diff(X.indptr))
    zeros = 1 - np.bincount(column, entry_weights, len(centre))
    squares = np.bincount(column, entry_weights * (X.data - centre[column]) ** 2, len(centre))
    scale = np.sqrt(squares + zeros * centre**2)
    varies = X.data != X.data[X.indptr[column]]
    for j in np.unique(column[varies & robust[column]]):
        entries = slice(X.indptr[j], X.indptr[j + 1])
        values, shares = (
            np.append(X.data[entries], 0.0),
            np.append(entry_weights[entries], zeros[j]),
        )
        if (wild := _wild(values[None], shares)[0]).any():
            centre[j], scale[j] = _moments(values, shares * ~wild)
            cells.append((X.indices[entries][wild[:-1]], j))
    return centre, scale, cells


def _sparse(
    raw: sparse.csr_array, weights: FloatArray, robust: Mask
) -> tuple[SparseColumns, FloatArray, FloatArray, Cells]:
    """Columns that are mostly filled are centred; the others keep their zeros, and get a shift."""
    (n, p), X = raw.shape, sparse.csr_array(raw.T, copy=True)
    X.sum_duplicates()
    X.eliminate_zeros()
    is_full = (X != 0) @ weights[:n] >= 0.5
    full, rest = np.flatnonzero(is_full), np.flatnonzero(~is_full)
    (centre, scale), others = np.zeros((2, p)), X[~is_full]
    centre[rest], scale[rest], found = _mostly_zero(others, weights[:n], robust[rest])
    cells = [(rows, rest[j]) for rows, j in found]
    inverse = 1 / np.where(scale > 0, scale, np.inf)
    parts = [sparse.csr_array((1, n)), sparse.diags_array(inverse[~is_full]) @ others]
    shifts = np.append(-1.0, centre * inverse)
    if len(full):
        filled, centre[full], scale[full], found = _dense(
            X[full].toarray().T, weights, robust[full]
        )
        parts.append(sparse.csr_array(filled[1:, :n]))
        cells += [(rows, full[j]) for rows, j in found]
    order = np.argsort(np.concatenate([[-1], rest, full]))
    entries = sparse.csr_array(sparse.vstack(parts, format="csr")[order])
    entries.resize(p + 1, s.padded(n))
    entries.sort_indices()
    return SparseColumns(entries, shifts, n), centre, scale, cells


def standardize(sample: Sample, *, factors: FloatArray, robust: bool | Mask) -> Standardized:
    """Centre and scale the columns. One with an infinite penalty factor counts as constant.

    `robust` says, for all columns or for each, whether wild values are left out of the moments.
    """
    (n, p), is_dense = sample.X.shape, isinstance(sample.X, np.ndarray)
    size = n * p if is_dense else 6 * sample.X.size
    memory.require_for_fit(size + _ROW_VECTORS * n, (n, p), is_dense=is_dense)
    y, weights, offset = rows = s.aligned(3, s.padded(n))
    rows[:, n:] = [[sample.y[0]], [0.0], [sample.offset[0]]]
    total = float(sample.weights.sum())
    y[:n], weights[:n], offset[:n] = sample.y, sample.weights / total, sample.offset
    raw = sample.X
    if not (is_allowed := np.isfinite(factors)).all():
        raw = raw * is_allowed if is_dense else raw @ sparse.diags_array(is_allowed * 1.0)
    X, centre, scale, cells = (_dense if is_dense else _sparse)(raw, weights, np.full(p, robust))
    wild_cells = np.hstack([np.zeros((2, 0), int), *([i, np.full_like(i, j)] for i, j in cells)])
    tame = weights > 0
    tame[wild_cells[0]] = False
    if not np.isfinite(scale).all():
        raise ValueError(
            f"Column {np.argmin(np.isfinite(scale))} of X is too large to square. Rescale it."
        )
    return Standardized(
        X=X,
        y=y,
        weights=weights,
        offset=offset,
        factors=np.append(0.0, np.where(scale > 0, factors, 1.0)),
        centre=centre,
        scale=scale,
        tame=tame,
        n_rows=n,
        n=total,
        wild_cells=wild_cells,
        trials=sample.trials,
    )


def without_wild_cells(sample: Sample, data: Standardized) -> Sample:
    """Return the sample behind `data`, with each wild cell at the centre of its column."""
    X, (rows, columns) = sample.X.copy(), data.wild_cells
    X[rows, columns] = data.centre[columns]
    return replace(sample, X=X)
