"""Standardized columns that stay sparse, and the products that work on either kind.

Either kind has a row for each column of the design, the column of ones first.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.pickling import Stored

_BLOCK = 2**20  # entries of a dense temporary
_SPARSE_BLOCK = 2**14  # sparse rows that stay in the cache


@dataclass(frozen=True)
class SparseColumns(Stored):
    """Column j is `entries[j] - shifts[j]` in the first `n_rows` places, and 0 in the padding.

    It supports those of an array's operations that never fill it in.
    """

    entries: sparse.csr_array  # (q, padded rows); the ones are a shift of -1
    shifts: FloatArray
    n_rows: int

    __array_ufunc__ = None  # so that `vector @ columns` comes here

    @property
    def shape(self) -> tuple[int, int]:
        """As an array's."""
        return self.entries.shape

    def __len__(self) -> int:
        return len(self.shifts)

    def __getitem__(self, which: IntArray | Mask | slice) -> "SparseColumns":
        return SparseColumns(self.entries[which], self.shifts[which], self.n_rows)

    def __matmul__(self, vector: FloatArray) -> FloatArray:
        sums = vector[: self.n_rows].sum(axis=0)
        return self.entries @ vector - np.multiply.outer(self.shifts, sums)

    def __rmatmul__(self, beta: FloatArray) -> FloatArray:
        result = (self.entries.T @ beta.T).T
        result[..., : self.n_rows] -= (beta @ self.shifts)[..., None]
        return result

    @cached_property
    def for_solver(self) -> s.Matrix:
        """The entries by column and by row."""
        by_column, by_row = self.entries, self.entries.tocsc()
        ones = s.aligned(1, self.shape[1])
        ones[0] = np.arange(self.shape[1]) < self.n_rows
        return s.Matrix(
            dense=ones,
            shifts=self.shifts,
            starts=np.concatenate([by_column.indptr, by_row.indptr], dtype=np.int64),
            places=np.array([by_column.indices, by_row.indices], np.uint32),
            values=np.array([by_column.data, by_row.data]),
        )


Columns = FloatArray | SparseColumns


def dense(Z: Columns) -> FloatArray:
    """Return standardized columns as a dense array (columns, padded rows). Use it for few."""
    if isinstance(Z, np.ndarray):
        return Z
    result = Z.entries.toarray()
    result[:, : Z.n_rows] -= Z.shifts[:, None]
    return result


def dense_rows(Z: Columns, rows: slice) -> FloatArray:
    """Fill in a few rows of the design, which must not be padding."""
    if isinstance(Z, np.ndarray):
        return Z[:, rows]
    return Z.entries[:, rows].toarray() - Z.shifts[:, None]


def at_rows(Z: Columns, rows: IntArray) -> Columns:
    """Return some rows of the design, padded again."""
    if isinstance(Z, np.ndarray):
        result = s.aligned(len(Z), s.padded(len(rows)))
        result[:, : len(rows)], result[:, len(rows) :] = Z[:, rows], 0.0
        return result
    entries = Z.entries[:, rows]
    entries.resize(len(Z), s.padded(len(rows)))
    return SparseColumns(entries, Z.shifts, len(rows))


def gram(Z: Columns, weights: FloatArray) -> FloatArray:
    """Return `Z diag(weights) Z'`."""
    if isinstance(Z, SparseColumns):
        sums, total = Z.entries @ weights, weights[: Z.n_rows].sum()
        rows, products = Z.entries.T.tocsr(), np.zeros((len(Z), len(Z)))
        for first in range(0, Z.n_rows, _SPARSE_BLOCK):
            block = slice(first, first + _SPARSE_BLOCK)
            some = rows[block]
            products += (some.T.tocsr() @ (sparse.diags_array(weights[block]) @ some)).toarray()
        cross = np.outer(sums - total * Z.shifts / 2, Z.shifts)
        return products - cross - cross.T
    if Z.size <= _BLOCK:
        return (Z * weights) @ Z.T
    blocks = (slice(i, i + _BLOCK // len(Z)) for i in range(0, Z.shape[1], _BLOCK // len(Z)))
    return sum(((Z[:, b] * weights[b]) @ Z[:, b].T for b in blocks), np.zeros((len(Z), len(Z))))


def squares(Z: Columns, weights: FloatArray) -> FloatArray:
    """Return the diagonal of `gram`."""
    if isinstance(Z, np.ndarray):
        return np.einsum("ki,ki,i->k", Z, Z, weights)
    sums, total = Z.entries @ weights, weights[: Z.n_rows].sum()
    return Z.entries.power(2) @ weights - Z.shifts * (2 * sums - total * Z.shifts)


def quadratic_forms(Z: Columns, A: FloatArray) -> FloatArray:
    """Return `z' A z` for each row z of the design, A being symmetric."""
    if isinstance(Z, np.ndarray) and Z.size <= _BLOCK:
        return np.einsum("ki,ki->i", A @ Z, Z)
    step = max(_BLOCK // len(Z), 1)
    blocks = [slice(i, i + step) for i in range(0, Z.shape[1], step)]
    if isinstance(Z, np.ndarray):
        return np.concatenate([np.einsum("ki,ki->i", A @ Z[:, b], Z[:, b]) for b in blocks])
    rows, pull = Z.entries.T.tocsr(), A @ Z.shifts
    result = np.concatenate([rows[b].multiply(rows[b] @ A).sum(axis=1) for b in blocks])
    result[: Z.n_rows] += Z.shifts @ pull - 2 * (rows @ pull)[: Z.n_rows]
    return result


def eigh(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Like NumPy's, whose checks take longer than these small matrices do."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=1)
    if failed:
        raise FloatingPointError("The fit overflowed. Rescale X, y or the offset.")
    return values, vectors


def cross(A: Columns, Z: Columns, weights: FloatArray) -> FloatArray:
    """Return `A diag(weights) Z'`, for some of the columns and all of them."""
    if isinstance(A, np.ndarray):
        return (Z @ (A * weights).T).T
    assert isinstance(Z, SparseColumns)
    products = (A.entries @ sparse.diags_array(weights) @ Z.entries.T).toarray()
    return products - np.outer(A.entries @ weights, Z.shifts) - np.outer(A.shifts, Z @ weights)


def products(A: Columns, B: Columns, weights: FloatArray) -> FloatArray:
    """Return the diagonal of `A diag(weights) B'`, for as many columns in each."""
    if isinstance(A, np.ndarray) or isinstance(B, np.ndarray):
        return np.einsum("ki,ki,i->k", dense(A), dense(B), weights)
    centred = A.entries.multiply(B.entries) @ weights - B.shifts * (A.entries @ weights)
    return centred - A.shifts * (B @ weights)
