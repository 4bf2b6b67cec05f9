"""Tails of the rows along a direction, screened by the score test for a shift in their mean.

A position is in robust standard deviations. The weights (n,) sum to 1.
"""

import math
from typing import NamedTuple

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices, Table, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.loops.column_sums import running_sums
from pmt._kernels.loops.matrices import product
from pmt._kernels.loops.quadratic import NEGLIGIBLE, Quadratic
from pmt._kernels.loops.vectors import (
    by_falling,
    copied,
    distances,
    indices,
    inner,
    quantile,
    scrambled,
    table,
    times,
    vector,
)
from pmt._kernels.solver.structures import Matrix

TAIL_MIDDLE = 1.5  # the middle of a tail must lie beyond this
FEW = 0.025  # a smaller share of the rows need not look like a cluster
# The columns of a table of tails. A tail is the rows whose `SIGN * position` is at least `CUT`.
# Its score is chi-squared with one degree of freedom, and its leverage the sum of its hat values.
# A detached one lies beyond a gap wider than its central half. Equal tails share a key.
DIRECTION, SIGN, CUT, SCORE, LEVERAGE, IS_DETACHED, KEY = range(7)

_MAD_TO_SD = 1.4826
_NEAREST_CUT = 1.0  # no tail begins nearer than this
_MOST_CUTS = 256  # along one direction; a longer tail is cut at geometrically spaced rows
_LEAST_UNEXPLAINED = 1e-6  # a tail with a smaller share left is one of the model's own columns
_SHARE_ROUNDING = 1e-12  # weights that reach a share exactly must do so despite rounding


class Cuts(NamedTuple):
    """Where a tail may end."""

    rows: Indices  # those beyond the nearest cut, from the outside in
    ends: Indices  # places among them, rising
    widest: int  # the place before the widest gap
    is_detached: bool


@routine
def _reached(shares: Vector, place: int, wanted: float) -> int:
    """Go on from `place` to the first running share that reaches the one wanted."""
    while shares[place] < wanted * (1.0 - _SHARE_ROUNDING):
        place += 1
    return place


@routine_entry
def _cuts(position: Vector, weights: Vector, room: float) -> Cuts:
    """Find the gaps that leave a distant tail, with at most the share `room` of the rows.

    The widest is that with the largest width times share, among the detached ones if there are any.
    """
    rows, count = indices(len(position)), 0
    for i in range(len(position)):
        rows[count] = i
        count += (position[i] > _NEAREST_CUT) & (weights[i] > 0.0)
    rows = by_falling(position, rows[:count])
    shares, ends, share, found = vector(count), indices(count), 0.0, 0
    high = middle = low = widest = 0
    largest, is_detached = 0.0, False
    for e in range(count):
        share += weights[rows[e]]
        shares[e] = share
        middle = _reached(shares, middle, 0.5 * share)
        if share > room or position[rows[middle]] < TAIL_MIDDLE:
            break
        gap = position[rows[e]] - (position[rows[e + 1]] if e + 1 < count else _NEAREST_CUT)
        if gap > NEGLIGIBLE:
            ends[found], found = e, found + 1
            high, low = _reached(shares, high, 0.25 * share), _reached(shares, low, 0.75 * share)
            central = position[rows[high]] - position[rows[low]]
            detaches = share > FEW * (1.0 + _SHARE_ROUNDING) and gap > central
            if (detaches and not is_detached) or (
                detaches == is_detached and gap * share > largest
            ):
                widest, largest, is_detached = e, gap * share, detaches
    return Cuts(rows, ends[:found], widest, is_detached)


@routine
def _thinned(cuts: Cuts) -> Indices:
    """Return at most `_MOST_CUTS` of the ends, geometrically spaced, and the widest."""
    ends, count, rung = cuts.ends, 0, 0
    if len(ends) <= _MOST_CUTS:
        return ends
    growth = math.log(len(ends)) / (_MOST_CUTS - 1)
    for c in range(len(ends)):
        is_kept = ends[c] == cuts.widest
        while math.exp(growth * rung) < c + 1.5:
            is_kept, rung = True, rung + 1
        ends[count] = ends[c]
        count += is_kept
    return ends[:count]


@routine
def _scan(
    X: Matrix, quadratic: Quadratic, position: Vector, cuts: Cuts, found: Table
) -> tuple[int, int]:
    """Describe the tail at each end in a row of `found`; return the best-scoring and the widest."""
    rows, ends, curvature = cuts.rows, _thinned(cuts), quadratic.curvature
    shared = product(running_sums(X, quadratic.active, rows, curvature, ends), quadratic.root, True)
    slope = information = leverage = 0.0
    done = key = best = widest = 0
    for c in range(len(ends)):
        for place in range(done, ends[c] + 1):
            i = rows[place]
            slope, information = slope + quadratic.slope[i], information + curvature[i]
            leverage, key = leverage + quadratic.variances[i] * curvature[i], key ^ scrambled(i)
        done, unexplained = ends[c] + 1, information - inner(shared[c], shared[c])
        found[c, SCORE] = (
            slope * slope / unexplained if unexplained > _LEAST_UNEXPLAINED * information else 0.0
        )
        found[c, CUT], found[c, LEVERAGE], found[c, KEY] = position[rows[done - 1]], leverage, key
        found[c, IS_DETACHED] = cuts.is_detached and ends[c] == cuts.widest
        best = c if found[c, SCORE] > found[best, SCORE] else best
        widest = c if ends[c] == cuts.widest else widest
    return best, widest


@routine
def _standardize(position: Vector, weights: Vector) -> bool:
    """Take out the median and the robust standard deviation; tell whether the rows vary."""
    median = quantile(position, weights, 0.5)
    deviations = distances(position, median)
    scale = _MAD_TO_SD * quantile(deviations, weights, 0.5)
    if scale < NEGLIGIBLE:  # most rows share one value
        scale = math.sqrt(inner(times(weights, deviations), deviations))
    for i in range(len(position) if scale > 0.0 else 0):
        position[i] = (position[i] - median) / scale
    return scale > 0.0


@routine_entry
def tails(
    X: Matrix,
    quadratic: Quadratic,
    positions: Table,
    weights: Vector,
    room: float,
    least_score: float,
) -> Table:
    """Return a table of tails along m directions (m, n). For each direction:

    1. Standardize it robustly, in place.
    2. At both of its ends, find the cuts, and score the tail at each.
    3. Keep the best-scoring tail and that beyond the widest gap, if they reach `least_score`, or
       if some tail there is detached.
    """
    result, found = table(4 * len(positions), KEY + 1), table(_MOST_CUTS + 1, KEY + 1)
    count = 0
    for d in range(len(positions)):
        if not _standardize(positions[d], weights):
            continue
        position = copied(positions[d])
        for sign in (1.0, -1.0):
            cuts = _cuts(position, weights, room)
            if len(cuts.ends) > 0:
                best, widest = _scan(X, quadratic, position, cuts, found)
                for c in range(
                    min(best, widest), max(best, widest) + 1, max(abs(best - widest), 1)
                ):
                    if found[c, SCORE] > least_score or cuts.is_detached:
                        found[c, DIRECTION], found[c, SIGN] = d, sign
                        for field in range(KEY + 1):
                            result[count, field] = found[c, field]
                        count += 1
            for i in range(len(position)):
                position[i] = -position[i]
    return result[:count]


@routine_entry
def distance(position: Vector, weights: Vector, cut: float) -> float:
    """Return how far a tail's median lies from the other rows', in their robust deviations."""
    inside, others = vector(len(weights)), vector(len(weights))
    for i in range(len(weights)):
        inside[i] = weights[i] if position[i] >= cut else 0.0
        others[i] = weights[i] - inside[i]
    centre = quantile(position, others, 0.5)
    scale = _MAD_TO_SD * quantile(distances(position, centre), others, 0.5)
    return (quantile(position, inside, 0.5) - centre) / scale


@routine_entry
def bump(position: Vector, weights: Vector, share: float, ordered: Vector) -> float:
    """Return the density in a tail's central half, over that of as many rows just before it.

    The tail holds this `share` of the rows. `ordered` has the rising positions that have weight.
    """
    before = quantile(position, weights, 1.0 - 1.25 * share)
    low = quantile(position, weights, 1.0 - 0.75 * share)
    high = quantile(position, weights, 1.0 - 0.25 * share)
    falls, is_step = vector(len(ordered) - 1), vector(len(ordered) - 1)
    for i in range(len(falls)):
        falls[i] = ordered[i] - ordered[i + 1]
        is_step[i] = falls[i] < 0.0
    step = -quantile(falls, is_step, 0.5)  # of a discrete column, whose ties are no cluster
    return (low - before - step) / (high - low + step)
