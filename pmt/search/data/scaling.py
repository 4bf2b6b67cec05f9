"""From a sample to standardized columns, dense or sparse, with or without their wild values."""

import numpy as np
from scipy import sparse

from pmt.arrays import FloatArray, Mask
from pmt.inputs import memory
from pmt.inputs.sample import Sample
from pmt.loops import scaling
from pmt.search.data.columns import SparseColumns
from pmt.search.data.standardized import Standardized, quantiles
from pmt.solver import structures as s

# Typical deviations from the median: 6.7 standard deviations of a normal column.
_WILD_DEVIATIONS = 10.0
_TIED_SHARE = 0.25  # with more rows than this at the median, the usual deviation is too small
_SCALED_BLOCK = 2**17  # entries that are examined at a time, to bound the memory
_ROW_VECTORS = 40  # that a fit holds at once

Scaled = tuple[FloatArray, FloatArray, FloatArray, Mask]  # columns, centre, scale and tame rows


def _deviations(columns: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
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
    median, typical = _deviations(columns, weights)
    return np.abs(columns - median[:, None]) > _WILD_DEVIATIONS * typical[:, None]


def _moments(values: FloatArray, weights: FloatArray) -> tuple[float, float]:
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def _dense(raw: FloatArray, weights: FloatArray, robust: bool) -> Scaled:
    """If `robust`, take the moments again without wild values. Other columns stay as they are."""
    (n, p), tame = raw.shape, weights > 0
    X, (centre, scale) = s.aligned(p + 1, s.padded(n)), np.empty((2, p))
    scaling.standardize(raw, weights, X, centre, scale)
    block, weights, suspect = max(1, _SCALED_BLOCK // n), weights[:n], np.zeros(p, bool)
    if robust and np.isfinite(scale).all():
        scaling.screen(X[1:], weights, _WILD_DEVIATIONS, suspect)
    for first in range(0, len(suspects := suspect.nonzero()[0]), block):
        some = suspects[first : first + block]
        for j, wild in zip(some, _wild(X[1 + some, :n], weights), strict=True):
            if wild.any():
                column = X[1 + j, :n]
                mean, spread = _moments(column, weights * ~wild)
                column[:] = (column - mean) / spread
                centre[j] += mean * scale[j]
                scale[j] *= spread
                tame[:n] &= ~wild
    return X, centre, scale, tame


def _mostly_zero(
    X: sparse.csr_array, weights: FloatArray, robust: bool, tame: Mask
) -> tuple[FloatArray, FloatArray]:
    """Return the centre and scale of each row of X, and clear `tame` where an entry is wild."""
    centre, own = X @ weights, weights[X.indices]
    column = np.repeat(np.arange(X.shape[0]), np.diff(X.indptr))
    zeros = 1 - np.bincount(column, own, len(centre))
    squares = np.bincount(column, own * (X.data - centre[column]) ** 2, len(centre))
    scale = np.sqrt(squares + zeros * centre**2)
    varies = X.data != X.data[X.indptr[column]]
    for j in np.unique(column[varies]) if robust else ():
        entries = slice(X.indptr[j], X.indptr[j + 1])
        values, shares = np.append(X.data[entries], 0.0), np.append(own[entries], zeros[j])
        if (wild := _wild(values[None], shares)[0]).any():
            centre[j], scale[j] = _moments(values, shares * ~wild)
            tame[X.indices[entries][wild[:-1]]] = False
    return centre, scale


def _sparse(
    raw: sparse.csr_array, weights: FloatArray, robust: bool
) -> tuple[SparseColumns, FloatArray, FloatArray, Mask]:
    """Columns that are mostly filled are centred; the others keep their zeros, and get a shift."""
    (n, p), X = raw.shape, sparse.csr_array(raw.T, copy=True)
    X.sum_duplicates()
    X.eliminate_zeros()
    is_full = (X != 0) @ weights[:n] >= 0.5
    full, tame = np.flatnonzero(is_full), weights > 0
    (centre, scale), others = np.zeros((2, p)), X[~is_full]
    centre[~is_full], scale[~is_full] = _mostly_zero(others, weights[:n], robust, tame)
    inverse = 1 / np.where(scale > 0, scale, np.inf)
    parts = [sparse.csr_array((1, n)), sparse.diags_array(inverse[~is_full]) @ others]
    shifts = np.append(-1.0, centre * inverse)
    if len(full):
        filled, centre[full], scale[full], usual = _dense(X[full].toarray().T, weights, robust)
        parts.append(sparse.csr_array(filled[1:, :n]))
        tame &= usual
    order = np.argsort(np.concatenate([[-1], np.flatnonzero(~is_full), full]))
    entries = sparse.csr_array(sparse.vstack(parts, format="csr")[order])
    entries.resize(p + 1, s.padded(n))
    entries.sort_indices()
    return SparseColumns(entries, shifts, n), centre, scale, tame


def standardize(sample: Sample, *, factors: FloatArray, robust: bool) -> Standardized:
    """Centre and scale the columns."""
    (n, p), is_dense = sample.X.shape, isinstance(sample.X, np.ndarray)
    size = n * p if is_dense else 6 * sample.X.size
    memory.require_for_fit(size + _ROW_VECTORS * n, (n, p), is_dense=is_dense)
    y, weights, offset = rows = s.aligned(3, s.padded(n))
    rows[:, n:] = [[sample.y[0]], [0.0], [sample.offset[0]]]
    total = float(sample.weights.sum())
    y[:n], weights[:n], offset[:n] = sample.y, sample.weights / total, sample.offset
    X, centre, scale, tame = (_dense if is_dense else _sparse)(sample.X, weights, robust)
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
    )
