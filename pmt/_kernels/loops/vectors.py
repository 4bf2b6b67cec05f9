"""Small operations on vectors. Numba's versions of NumPy's take seconds each to compile."""

import numpy as np

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices, Table, Vector
from pmt._kernels.compiling.jit import inline_kernel, routine

_LEVEL_MARGIN = 1e-12  # weights that reach a level exactly must do so despite rounding
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


@routine_entry
def vector(length: int) -> Vector:
    """Return zeros."""
    result = np.empty(length)
    for i in range(length):
        result[i] = 0.0
    return result


@routine_entry
def table(rows: int, columns: int) -> Table:
    """Return a matrix of zeros."""
    return vector(rows * columns).reshape((rows, columns))


@routine_entry
def indices(length: int) -> Indices:
    """Return 0, 1, 2 and so on."""
    result = np.empty(length, np.int64)
    for i in range(length):
        result[i] = i
    return result


@routine_entry
def assign(target: Vector, source: Vector) -> None:
    """Copy `source` to the beginning of `target`."""
    for i in range(len(source)):
        target[i] = source[i]


@routine_entry
def copied(source: Vector) -> Vector:
    """Return a copy."""
    result = np.empty(len(source))
    assign(result, source)
    return result


@routine_entry
def times(a: Vector, b: Vector) -> Vector:
    """Return the products of the entries."""
    result = np.empty(len(a))
    for i in range(len(a)):
        result[i] = a[i] * b[i]
    return result


@routine_entry
def inner(a: Vector, b: Vector) -> float:
    """Return the inner product."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@routine_entry
def summed(values: Vector) -> float:
    """Return the sum."""
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@routine_entry
def count_nonzero(values: Vector) -> int:
    """Return the number of entries that are not 0."""
    count = 0
    for i in range(len(values)):
        count += values[i] != 0.0
    return count


@routine_entry
def largest_gap(a: Vector, b: Vector) -> float:
    """Return the largest absolute difference."""
    largest = 0.0
    for i in range(len(a)):
        largest = max(largest, abs(a[i] - b[i]))
    return largest


@routine_entry
def distances(values: Vector, centre: float) -> Vector:
    """Return the absolute differences from one number."""
    result = np.empty(len(values))
    for i in range(len(values)):
        result[i] = abs(values[i] - centre)
    return result


@routine_entry
def quantile(values: Vector, weights: Vector, level: float) -> float:
    """Return the lower quantile, which treats a weight exactly like a repeat.

    This is Hoare's quickselect: weigh the values below a pivot, and keep the side that holds it.
    """
    count, wanted = len(values), level * (1.0 - _LEVEL_MARGIN) * summed(weights)
    kept_values, kept_weights = np.empty(count + 1), np.empty(count + 1)
    while True:
        first, middle, last = values[0], values[count // 2], values[count - 1]
        pivot, below, equal = max(min(first, middle), min(max(first, middle), last)), 0.0, 0.0
        for i in range(count):
            below += weights[i] if values[i] < pivot else 0.0
            equal += weights[i] if values[i] == pivot else 0.0
        side = -1.0 if below >= wanted else 1.0
        wanted -= 0.0 if below >= wanted else below + equal
        if side > 0.0 and wanted <= 0.0:
            return pivot
        kept = np.uint64(0)  # unsigned, so that it is not tested for being negative
        for i in range(count):  # without branches, which the processor could not predict
            value = values[i]
            kept_values[kept], kept_weights[kept] = value, weights[i]
            kept += np.uint64(side * value > side * pivot)
        if kept == 0:
            return pivot
        values, weights, count = kept_values, kept_weights, np.int64(kept)  # type: ignore[assignment]


@routine_entry
def row_quantiles(rows: Table, weights: Vector, level: float) -> Vector:
    """Return the `quantile` of each row."""
    result = vector(len(rows))
    for m in range(len(rows)):
        result[m] = quantile(rows[m], weights, level)
    return result


@routine
def _merge(values: Vector, source: Indices, target: Indices, low: int, width: int) -> None:
    middle, high = min(low + width, len(source)), min(low + 2 * width, len(source))
    a, b = low, middle
    for place in range(low, high):
        is_left = b == high or (a < middle and values[source[a]] >= values[source[b]])
        target[place] = source[a if is_left else b]
        a, b = a + is_left, b + 1 - is_left


@routine_entry
def by_falling(values: Vector, among: Indices) -> Indices:
    """Return these indices by falling value, ties in their order. `among` is overwritten."""
    source, target, width = among, indices(len(among)), 1
    while width < len(among):
        for low in range(0, len(among), 2 * width):
            _merge(values, source, target, low, width)
        source, target, width = target, source, 2 * width
    return source


@inline_kernel
def scrambled(index: int) -> int:
    """Return 63 random-looking bits. Their exclusive or, over a set of indices, is its hash."""
    bits = np.uint64(index + 1) * _MIXER
    bits = (bits ^ (bits >> np.uint64(32))) * _MIXER
    return np.int64((bits ^ (bits >> np.uint64(29))) >> np.uint64(1))  # type: ignore[return-value]
