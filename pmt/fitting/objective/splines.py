"""Functions of eta that are tabulated once, so that no fit sums a series or finds a root."""

import functools

import numpy as np

from pmt._kernels.solver.loss import look_up
from pmt._kernels.solver.structures import Spline, padded
from pmt.arrays import FloatArray
from pmt.fitting.objective.families import Tail


def interpolate(spline: Spline, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a tabulated function and its derivative."""
    n = len(eta)
    where, value, slope = np.zeros((3, padded(n)))
    where[:n] = eta
    look_up(spline, where, value, slope)
    return value[:n], slope[:n]


def nodes(tails: tuple[Tail, Tail], density: int) -> FloatArray:
    """Return `density` values of eta for each unit between the two tails."""
    low, high = tails[0].edge, tails[1].edge
    return np.linspace(low, high, round((high - low) * density) + 1)


@functools.lru_cache(maxsize=8)
def line(slope: float) -> Spline:
    """Return the function `slope * eta`."""
    return Spline(np.zeros((0, 4)), np.array([[0.0, 0.0, slope, 0.0, 0.0, 1.0]] * 2), 1.0)


def hermite(value: FloatArray, slope: FloatArray, tails: tuple[Tail, Tail], density: int) -> Spline:
    """Return the cubic pieces that have these values and slopes at the `nodes`."""
    rise, left, right = np.diff(value), slope[:-1] / density, slope[1:] / density
    pieces = np.column_stack(
        [value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    )
    rows = []
    for tail, end, inward in zip(tails, (0, -1), (1, -1), strict=True):
        rest = value[end] - tail.slope * tail.edge - tail.root * np.exp(tail.edge / 2)
        if tail.level is None:  # match the slope at the edge, as well as the value
            gap = inward * (slope[end] - tail.slope) / tail.rate
            level = rest - gap
        else:
            gap, level = rest - tail.level, tail.level
        rows.append([tail.edge, level, tail.slope, tail.root, gap, tail.rate])
    return Spline(pieces=pieces, tails=np.array(rows), pieces_per_unit=float(density))
