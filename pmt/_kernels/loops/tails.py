"""Whether the rows at one end of a direction stand apart from the others."""

import math

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Vector
from pmt._kernels.compiling.jit import routine

_THINNING = 0.6  # in a tail that just thins out, the ratio of the two widths is about 0.5
# The least gap of m rows is the larger of the first and of the second over the root of m.
_APART, _BY_CHANCE = 0.1, 0.8
_FAR = 2.0  # a tail lies beyond so many times the opposite quartile, where a uniform column ends
_SIZES = 30  # of tails that are tried, evenly on a log scale


@routine
def _place(ranks: Vector, rank: float) -> int:
    """Return the first place that has at least this rank, or else the last."""
    low, high = 0, len(ranks) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ranks[middle] < rank else (low, middle)
    return low


@routine
def _cut(values: Vector, outer: int, inner: int, before: int) -> float:
    """Return the value at the widest step, unless the tail is so wide that it reaches the rest."""
    widest = inner
    for i in range(inner, before):
        if values[i] - values[i + 1] > values[widest] - values[widest + 1]:
            widest = i
    reach = max(2 * values[inner] - values[outer], (values[inner] + values[before]) / 2)
    return min(values[widest], reach) - 1e-9


@routine_entry
def detached(values: Vector, ranks: Vector, most: float) -> tuple[float, float]:
    """Return the cut and the gap of the tail that stands most apart, of at `most` so many rows.

    `values` fall, and `ranks` counts the rows up to each. Compare the tail's middle half with as
    many rows around its cut. The gap is by how much those are wider than thinning out would make
    them, less one step between the values before them. It is 0 if no tail stands apart.
    """
    least, cut, widest = -_FAR * values[_place(ranks, 0.75 * ranks[-1])], 0.0, 0.0
    for step in range(_SIZES):
        size = math.floor(max(most, 1.0) ** (step / (_SIZES - 1)) + 0.5)
        outer, inner = _place(ranks, size / 4), _place(ranks, 3 * size / 4)
        before = lower = _place(ranks, 5 * size / 4 + 0.5)
        if size > most or values[inner] <= least or values[before] <= 1e-9:
            continue
        while lower < len(values) - 1 and values[lower] == values[before]:
            lower += 1
        gap = values[inner] - values[before] - _THINNING * (values[outer] - values[inner])
        gap = (gap - (values[before] - values[lower])) / max(values[before], least)
        if gap >= max(_APART, _BY_CHANCE / math.sqrt(size)) and gap > widest + 1e-9:
            cut, widest = _cut(values, outer, inner, before), gap
    return cut, widest
