"""Small dense linear algebra. Every vector and matrix row is padded to the vector width."""

import math

from pmt._kernels.compiling.entries import entry
from pmt._kernels.compiling.hints import Indices, Table, Vector
from pmt._kernels.compiling.jit import inline_kernel, kernel
from pmt._kernels.compiling.simd import (
    MANY_REGISTERS,
    WIDTH,
    Lanes,
    fma,
    get,
    load,
    multiply,
    splat,
    store,
    subtract,
    total,
)
from pmt.arrays import FloatArray, IntArray

_RANK_PIVOT = 1e-9  # of its diagonal entry: a smaller pivot marks a dependent column
_LEAST_PIVOT = 1e-12

_Four = tuple[Lanes, Lanes, Lanes, Lanes]


@inline_kernel
def round_up(length: int) -> int:
    """Round up to a multiple of the vector width."""
    return (length + WIDTH - 1) & -WIDTH


@inline_kernel
def dot(a: FloatArray, b: FloatArray, length: int) -> float:
    """Return the inner product over `length` entries and their padding."""
    acc = splat(0.0)
    for i in range(0, length, WIDTH):
        acc = fma(load(a, i), load(b, i), acc)
    return total(acc)


@inline_kernel
def axpy(scale: float, x: FloatArray, y: FloatArray, length: int) -> None:
    """Add `scale * x` to `y`."""
    factor = splat(scale)
    for i in range(0, length, WIDTH):
        store(y, i, fma(factor, load(x, i), load(y, i)))


@inline_kernel
def copy(source: FloatArray, target: FloatArray, length: int) -> None:
    """Copy `length` entries and their padding."""
    for i in range(0, length, WIDTH):
        store(target, i, load(source, i))


@inline_kernel
def clear(target: FloatArray, length: int) -> None:
    """Zero `length` entries and their padding."""
    for i in range(0, length, WIDTH):
        store(target, i, splat(0.0))


@entry
def project(X: Table, index: Indices, count: int, v: Vector, length: int, out: Vector) -> None:
    """Set `out[a] = X[index[a]] . v` for a < count. X: (q, length). v: (length,)."""
    last = count - 1
    for a in range(0, count, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        j0, j1, j2, j3 = index[a], index[b], index[c], index[d]
        s0 = s1 = s2 = s3 = splat(0.0)
        for i in range(0, length, WIDTH):
            x = load(v, i)
            s0, s1 = fma(load(X, (j0, i)), x, s0), fma(load(X, (j1, i)), x, s1)
            s2, s3 = fma(load(X, (j2, i)), x, s2), fma(load(X, (j3, i)), x, s3)
        out[a], out[b], out[c], out[d] = total(s0), total(s1), total(s2), total(s3)


@kernel
def accumulate(
    X: FloatArray, index: IntArray, count: int, scales: FloatArray, out: FloatArray
) -> None:
    """Add `scales[a] * X[index[a]]` to `out` for a < count. X: (q, n). out: (n,)."""
    n, whole = X.shape[1], count & -4
    for a in range(0, whole, 4):
        j0, j1, j2, j3 = index[a], index[a + 1], index[a + 2], index[a + 3]
        s0, s1 = splat(scales[a]), splat(scales[a + 1])
        s2, s3 = splat(scales[a + 2]), splat(scales[a + 3])
        for i in range(0, n, WIDTH):
            acc = fma(s1, load(X, (j1, i)), fma(s0, load(X, (j0, i)), load(out, i)))
            store(out, i, fma(s3, load(X, (j3, i)), fma(s2, load(X, (j2, i)), acc)))
    for a in range(whole, count):
        axpy(scales[a], X[index[a]], out, n)


@inline_kernel
def _four(x: Lanes, y0: Lanes, y1: Lanes, y2: Lanes, y3: Lanes, acc: _Four) -> _Four:
    """Add x times each y to its running sum."""
    return fma(x, y0, acc[0]), fma(x, y1, acc[1]), fma(x, y2, acc[2]), fma(x, y3, acc[3])


@inline_kernel
def _deposit(out: FloatArray, a: int, b: int, acc: _Four) -> None:
    """Add four running sums to `out[a, b : b + 4]`."""
    out[a, b] += total(acc[0])
    out[a, b + 1] += total(acc[1])
    out[a, b + 2] += total(acc[2])
    out[a, b + 3] += total(acc[3])


@inline_kernel
def _large_tile(Z: FloatArray, a: int, b: int, first: int, n: int, out: FloatArray) -> None:
    """Add the 4 x 4 products of rows a.. and b.. of `Z`, over columns `first` to n, to `out`."""
    zero = splat(0.0)
    r0 = r1 = r2 = r3 = (zero, zero, zero, zero)
    for i in range(first, n, WIDTH):
        y0, y1 = load(Z, (b, i)), load(Z, (b + 1, i))
        y2, y3 = load(Z, (b + 2, i)), load(Z, (b + 3, i))
        r0 = _four(load(Z, (a, i)), y0, y1, y2, y3, r0)
        r1 = _four(load(Z, (a + 1, i)), y0, y1, y2, y3, r1)
        r2 = _four(load(Z, (a + 2, i)), y0, y1, y2, y3, r2)
        r3 = _four(load(Z, (a + 3, i)), y0, y1, y2, y3, r3)
    _deposit(out, a, b, r0)
    _deposit(out, a + 1, b, r1)
    _deposit(out, a + 2, b, r2)
    _deposit(out, a + 3, b, r3)


@inline_kernel
def _small_tile(Z: FloatArray, a: int, b: int, first: int, n: int, out: FloatArray) -> None:
    """Like `_large_tile`, for 2 x 2."""
    s0 = s1 = s2 = s3 = splat(0.0)
    for i in range(first, n, WIDTH):
        x0, x1, y0, y1 = load(Z, (a, i)), load(Z, (a + 1, i)), load(Z, (b, i)), load(Z, (b + 1, i))
        s0, s1, s2, s3 = fma(x0, y0, s0), fma(x0, y1, s1), fma(x1, y0, s2), fma(x1, y1, s3)
    out[a, b] += total(s0)
    out[a, b + 1] += total(s1)
    out[a + 1, b] += total(s2)
    out[a + 1, b + 1] += total(s3)


_tile = _large_tile if MANY_REGISTERS else _small_tile


@entry
def add_products(Z: Table, k: int, n: int, zeros: Indices, out: Table) -> None:
    """Add `Z Z'` to the lower triangle of `out`, for the first k rows and n columns of `Z`.

    Row a begins with `zeros[a]` zeros, which are skipped. A tile is as large as the registers
    allow. Its size does not change the result.
    """
    side = 4 if MANY_REGISTERS else 2
    tiled = (k + side - 1) & -side
    for a in range(k, tiled):
        clear(Z[a], n)
    for band in range(0, tiled, 8):  # eight rows stay in the fastest cache
        first = n
        for a in range(band, min(band + 8, k)):
            first = min(first, zeros[a] & -WIDTH)
        for b in range(0, min(band + 8, tiled), side):
            for a in range(max(band, b), min(band + 8, tiled), side):
                _tile(Z, a, b, first, n, out)


@inline_kernel
def _eliminate(
    U: FloatArray, j: int, k: int, M: FloatArray, begin: int, end: int, lower: bool
) -> None:
    """Subtract `U[i, j] * M[i, begin:end]` from row j of `M`, for each i < j; j runs up to k.

    Every fourth call does most of the work for the next three. `lower` says that `M` is lower
    triangular, so that its zero blocks can be skipped.
    """
    if j & 3 == 0:
        j1, j2, j3 = min(j + 1, k - 1), min(j + 2, k - 1), min(j + 3, k - 1)
        for c in range(begin, end, WIDTH):
            acc = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
            for i in range(c if lower else 0, j):
                u0, u1 = splat(get(U, (i, j))), splat(get(U, (i, j + 1)))
                u2, u3 = splat(get(U, (i, j + 2))), splat(get(U, (i, j + 3)))
                acc = _four(load(M, (i, c)), u0, u1, u2, u3, acc)
            m0, m1, m2, m3 = load(M, (j, c)), load(M, (j1, c)), load(M, (j2, c)), load(M, (j3, c))
            store(M, (j3, c), subtract(m3, acc[3]))  # past the last row, later stores overwrite
            store(M, (j2, c), subtract(m2, acc[2]))
            store(M, (j1, c), subtract(m1, acc[1]))
            store(M, (j, c), subtract(m0, acc[0]))
    for i in range(j & -4, j):
        scale = splat(-get(U, (i, j)))
        for c in range(begin, end, WIDTH):
            store(M, (j, c), fma(scale, load(M, (i, c)), load(M, (j, c))))


@entry
def cholesky(U: Table, k: int, diagonal: Vector) -> int:
    """Overwrite a semi-definite matrix A with U, where U'U = A, and return its rank.

    A vanishing pivot is raised to a small floor, so the factor can always be solved with.
    U: at least (k, k). diagonal: (k,), scratch space.
    """
    rank = 0
    for j in range(k):
        diagonal[j] = U[j, j]
    for j in range(k):
        first = j & -WIDTH
        _eliminate(U, j, k, U, first, k, False)
        rank += U[j, j] > _RANK_PIVOT * diagonal[j]
        pivot = math.sqrt(max(U[j, j], _LEAST_PIVOT * diagonal[j]))
        scale = splat(1.0 / pivot)
        for column in range(first, k, WIDTH):
            store(U, (j, column), multiply(scale, load(U, (j, column))))
        for column in range(first, j):
            U[j, column] = 0.0
        U[j, j] = pivot
    return rank


@entry
def decouple(U: Table, k: int, j: int, x: Vector) -> None:
    """Change the factor U (k, k) of A to that of A with the identity's row and column j.

    Row j's share of A moves to the rows below it, by Givens rotations. x: (k,), scratch space.
    """
    copy(U[j], x, k)
    clear(U[j], k)
    for i in range(j + 1):
        U[i, j], x[i] = 1.0 if i == j else 0.0, 0.0
    for i in range(j + 1, k):
        length = math.sqrt(U[i, i] * U[i, i] + x[i] * x[i])
        cosine, sine = splat(U[i, i] / length), splat(x[i] / length)
        for c in range(i & -WIDTH, k, WIDTH):
            row, rest = load(U, (i, c)), load(x, c)
            store(U, (i, c), fma(cosine, row, multiply(sine, rest)))
            store(x, c, subtract(multiply(cosine, rest), multiply(sine, row)))
        x[i] = 0.0


@entry
def cholesky_solve(U: Table, k: int, b: Vector, x: Vector) -> None:
    """Solve U'U x = b. U: at least (k, k). b, x: (k,); `b` is overwritten.

    Unknowns go in fours, so that few steps have to wait for the one before.
    """
    whole = k & -4
    for j in range(0, whole, 4):
        x0 = get(b, j) * (1.0 / get(U, (j, j)))
        x1 = (get(b, j + 1) - x0 * get(U, (j, j + 1))) * (1.0 / get(U, (j + 1, j + 1)))
        x2 = get(b, j + 2) - x0 * get(U, (j, j + 2)) - x1 * get(U, (j + 1, j + 2))
        x2 *= 1.0 / get(U, (j + 2, j + 2))
        x3 = get(b, j + 3) - x0 * get(U, (j, j + 3)) - x1 * get(U, (j + 1, j + 3))
        x3 = (x3 - x2 * get(U, (j + 2, j + 3))) * (1.0 / get(U, (j + 3, j + 3)))
        x[j], x[j + 1], x[j + 2], x[j + 3] = x0, x1, x2, x3
        s0, s1, s2, s3 = splat(-x0), splat(-x1), splat(-x2), splat(-x3)
        for c in range((j + 4) & -WIDTH, k, WIDTH):
            acc = fma(s1, load(U, (j + 1, c)), fma(s0, load(U, (j, c)), load(b, c)))
            store(b, c, fma(s3, load(U, (j + 3, c)), fma(s2, load(U, (j + 2, c)), acc)))
    for j in range(whole, k):
        for i in range(whole, j):
            b[j] -= x[i] * U[i, j]
        x[j] = b[j] / U[j, j]
    copy(x, b, k)
    clear(x, k)
    for j in range(k - 1, whole - 1, -1):
        for i in range(j + 1, k):
            b[j] -= x[i] * U[j, i]
        x[j] = b[j] / U[j, j]
    for j in range(whole - 4, -1, -4):
        acc4 = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
        for c in range((k - 1) & -WIDTH, ((j + 4) & -WIDTH) - 1, -WIDTH):
            u0, u1 = load(U, (j, c)), load(U, (j + 1, c))
            acc4 = _four(load(x, c), u0, u1, load(U, (j + 2, c)), load(U, (j + 3, c)), acc4)
        x3 = (get(b, j + 3) - total(acc4[3])) * (1.0 / get(U, (j + 3, j + 3)))
        x2 = get(b, j + 2) - total(acc4[2]) - x3 * get(U, (j + 2, j + 3))
        x2 *= 1.0 / get(U, (j + 2, j + 2))
        x1 = get(b, j + 1) - total(acc4[1]) - x3 * get(U, (j + 1, j + 3))
        x1 = (x1 - x2 * get(U, (j + 1, j + 2))) * (1.0 / get(U, (j + 1, j + 1)))
        x0 = get(b, j) - total(acc4[0]) - x3 * get(U, (j, j + 3)) - x2 * get(U, (j, j + 2))
        x[j] = (x0 - x1 * get(U, (j, j + 1))) * (1.0 / get(U, (j, j)))
        x[j + 1], x[j + 2], x[j + 3] = x1, x2, x3


@entry
def inverse_diagonal(U: Table, k: int, V: Table, out: Vector) -> None:
    """Set `out` (k,) to the diagonal of the inverse of U'U. `V` (k, k) is scratch space."""
    clear(out, k)
    for j in range(k):
        clear(V[j], j + 1)
        V[j, j] = 1.0
    for j in range(k):
        _eliminate(U, j, k, V, 0, j, True)
        scale = splat(1.0 / U[j, j])
        for column in range(0, j + 1, WIDTH):
            row = multiply(scale, load(V, (j, column)))
            store(V, (j, column), row)
            store(out, column, fma(row, row, load(out, column)))
