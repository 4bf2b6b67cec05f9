"""Products and eigenvectors, by SciPy's BLAS and LAPACK."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Table, Vector
from pmt._kernels.compiling.simd import intrinsic
from pmt._kernels.loops.vectors import assign, indices, inner, table, vector

_PLAIN, _TRANSPOSED, _VECTORS, _LOWER = b"NTVL"
_ROUNDING = 1e-15  # of the trace
_FLOOR = 1e-12  # of the largest entry or eigenvalue: keeps a singular matrix invertible


def _fortran(library: str, name: str) -> Callable[[tuple[object, ...]], None]:
    """Return a kernel that passes each item of a tuple to a Fortran routine, by its address."""
    symbol = f"pmt_{name}"
    llvm.add_symbol(symbol, extending.get_cython_function_address(f"scipy.linalg.{library}", name))

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        addresses = []
        for kind, item in zip(
            signature.args[0], cgutils.unpack_tuple(builder, args[0]), strict=True
        ):
            if isinstance(kind, types.Array):
                address = context.make_array(kind)(context, builder, item).data
            else:  # an integer's first bytes serve as a shorter one, and as a letter
                address = cgutils.alloca_once_value(builder, item)
            addresses.append(builder.bitcast(address, cgutils.voidptr_t))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
        builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), addresses)
        return context.get_dummy_value()

    def define(_: Context, items: types.Type) -> tuple[Signature, Any]:
        return types.none(items), emit

    return intrinsic(define)


_dgemm, _dsyevd = _fortran("cython_blas", "dgemm"), _fortran("cython_lapack", "dsyevd")
_dpotrf, _dpotri = _fortran("cython_lapack", "dpotrf"), _fortran("cython_lapack", "dpotri")


@routine_entry
def product(A: Table, B: Table, transposed: bool) -> Table:
    """Return `A @ B`, or `A @ B.T` if B is `transposed`."""
    (m, k), n = A.shape, B.shape[0 if transposed else 1]
    C, how = table(m, n), _TRANSPOSED if transposed else _PLAIN
    if min(m, k, n) > 0:  # Fortran sees every matrix transposed
        _dgemm((how, _PLAIN, n, m, k, 1.0, B, B.shape[1], A, k, 0.0, C, n))
    return C


@routine_entry
def combination(coefficients: Vector, rows: Table) -> Vector:
    """Return `coefficients @ rows`, leaving out any further rows."""
    result = vector(rows.shape[1])
    for a in range(len(coefficients)):
        row, scale = rows[a], coefficients[a]
        for i in range(len(row)):
            result[i] += scale * row[i]
    return result


@routine_entry
def applied(rows: Table, values: Vector) -> Vector:
    """Return `rows @ values`."""
    result = vector(len(rows))
    for a in range(len(rows)):
        result[a] = inner(rows[a], values)
    return result


@routine_entry
def scaled_rows(rows: Table, factors: Vector) -> Table:
    """Return `rows * factors`."""
    result = table(len(rows), len(factors))
    for a in range(len(rows)):
        source, target = rows[a], result[a]
        for i in range(len(factors)):
            target[i] = source[i] * factors[i]
    return result


@routine_entry
def column_squares(rows: Table) -> Vector:
    """Return `(rows**2).sum(axis=0)`."""
    result = vector(rows.shape[1])
    for a in range(len(rows)):
        row = rows[a]
        for i in range(len(row)):
            result[i] += row[i] * row[i]
    return result


@routine_entry
def eigen(A: Table) -> tuple[Vector, Table]:
    """Return the rising eigenvalues of a symmetric matrix, and its eigenvectors as rows."""
    k = len(A)
    values, axes, failed = vector(k), table(k, k), indices(1)
    for a in range(k):
        assign(axes[a], A[a])
    work, places = vector(1 + 6 * k + 2 * k * k), indices(3 + 5 * k)
    if k > 0:
        _dsyevd(
            (_VECTORS, _LOWER, k, axes, k, values, work, len(work), places, len(places), failed)
        )
    if failed[0] != 0:
        raise FloatingPointError("The fit overflowed. Rescale X, y or the offset.")
    return values, axes


@routine_entry
def inverse_root(gram: Table, negligible: float) -> Table:
    """Return R such that `R gram R'` is I, with a row for each dimension that `gram` has.

    An eigenvalue below the share `negligible` of the largest counts as none.
    """
    sizes, axes = eigen(gram)
    k, first = len(sizes), 0
    while first < k and not sizes[first] > negligible * max(sizes[k - 1], 1e-300):
        first += 1
    root = table(k - first, k)
    for a in range(first, k):
        scale = 1.0 / math.sqrt(sizes[a])
        for b in range(k):
            root[a - first, b] = scale * axes[a, b]
    return root


@routine_entry
def _cholesky_inverse(A: Table, floor: float) -> Table:
    """Return the inverse of `A + floor I`, or an empty matrix unless that is positive definite."""
    k, failed = len(A), indices(1)
    inverse = table(k, k)
    for a in range(k):
        assign(inverse[a], A[a])
        inverse[a, a] += floor
    _dpotrf((_LOWER, k, inverse, k, failed))
    if failed[0] != 0:
        return table(0, 0)
    _dpotri((_LOWER, k, inverse, k, failed))
    for a in range(k):
        for b in range(a):
            inverse[a, b] = inverse[b, a]
    return inverse


@routine_entry
def absolute_inverse(A: Table) -> Table:
    """Invert a symmetric matrix, taking any negative eigenvalue as positive."""
    k, largest = len(A), 0.0
    for a in range(k):
        largest = max(largest, A[a, a])
    inverse = _cholesky_inverse(A, _FLOOR * largest)
    if len(inverse) > 0:
        return inverse
    (sizes, axes), scaled = eigen(A), table(k, k)
    floor = _FLOOR * max(-sizes[0], sizes[k - 1]) + 1e-300
    for a in range(k):
        for b in range(k):
            scaled[b, a] = axes[a, b] / max(abs(sizes[a]), floor)
    return product(scaled, axes, False)


@routine_entry
def positive_inverse(A: Table) -> Table:
    """Invert a matrix that is positive definite but for rounding, as exactly as that allows."""
    trace = 0.0
    for a in range(len(A)):
        trace += A[a, a]
    inverse = _cholesky_inverse(A, _ROUNDING * trace)
    return inverse if len(inverse) > 0 else absolute_inverse(A)


@routine_entry
def cholesky(A: Table, k: int) -> Table:
    """Return the lower triangular root of A's first k rows and columns, at least semi-definite."""
    root = table(k, k)
    for a in range(k):
        for b in range(a + 1):
            rest = A[a, b] - inner(root[a, :b], root[b])
            if b == a:
                root[a, a] = math.sqrt(max(rest, 0.0))
            elif root[b, b] > 0.0:
                root[a, b] = rest / root[b, b]
    return root
