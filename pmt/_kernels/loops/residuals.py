"""What a fit makes of each row: its residual, the loss's scale, and whether a rival fits it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Flags, Indices, Table, Vector
from pmt._kernels.compiling.jit import inline_kernel
from pmt._kernels.compiling.records import Struct
from pmt._kernels.loops.vectors import (
    assign,
    copied,
    count_nonzero,
    distances,
    indices,
    quantile,
    table,
    vector,
)
from pmt._kernels.solver import structures as s
from pmt._kernels.solver.fits import mean_loss
from pmt._kernels.solver.kinds import BISQUARE, BOUNDED_GAMMA, SMOOTH
from pmt._kernels.solver.loss import look_up_centres
from pmt._kernels.solver.structures import BoundProblem

REJECTED_LOSS, FITTED_LOSS = 0.9, 0.5  # of MT's loss, whose largest value is 1

_HARMLESS_SHARE = 0.25  # of its gain: what a rescue may cost the other rows
# Two starts lead to different minima if one fits this many rows, or this share, that the other
# rejects.
_DISTINCT_ROWS, _DISTINCT_SHARE = 3, 0.02
# Kappa is rounded to powers of this, times its value at large counts. Fits that differ by a useless
# column then almost always share it, so that their criteria can be compared.
_KAPPA_STEP = 1.1


@dataclass(eq=False)
class Lookup(Struct):
    """Some functions of eta, as rows, with a column for each node of a uniform grid."""

    values: Table
    first_node: float
    nodes_per_unit: float


@inline_kernel
def nearest_node(lookup: Lookup, eta: float) -> int:
    """Return a column of the values."""
    position = (eta - lookup.first_node) * lookup.nodes_per_unit
    return int(min(position, lookup.values.shape[1] - 1.0) + 0.5) if position > 0.0 else 0


@inline_kernel
def is_bounded(problem: BoundProblem) -> bool:
    """Tell whether the loss is MT's, and so at most 1."""
    kind = problem.loss.kind
    return kind == BISQUARE or kind == SMOOTH or kind == BOUNDED_GAMMA


@routine_entry
def residuals(problem: BoundProblem) -> Vector:
    """Return t(y) - m(mu) where the workspace stands. Only for the transformed losses."""
    eta, t = problem.w.rows[s.ETA], problem.loss.data[0]
    result = vector(len(eta))
    look_up_centres(problem.loss, eta, result, vector(len(eta)))
    for i in range(len(eta)):
        result[i] = t[i] - result[i]
    return result


@routine_entry
def residual_quantile(problem: BoundProblem, level: float) -> float:
    """Return a quantile of the absolute `residuals`."""
    return quantile(distances(residuals(problem), 0.0), problem.loss.weights, level)


@routine_entry
def kappa(problem: BoundProblem, slopes: Lookup, usual: float) -> float:
    """Return the factor that makes the summed loss a deviance, where the workspace stands.

    It is `2 sum E u' / sum E u^2`, for the loss's slope u; `slopes` has those two expectations.
    A useless column then gains 1 on average. `usual` is the factor at large counts.
    """
    eta, loss, weights = problem.w.rows[s.ETA], problem.w.rows[s.VALUE], problem.loss.weights
    bend = square = 0.0
    for bar in (1.0 if is_bounded(problem) else math.inf, math.inf):
        for i in range(len(eta) if square == 0.0 else 0):
            if not loss[i] >= bar:  # the mean of a rejected row can be anything
                node = nearest_node(slopes, eta[i])
                bend += weights[i] * slopes.values[0, node]
                square += weights[i] * slopes.values[1, node]
    steps = math.log(2.0 * bend / square / usual) / math.log(_KAPPA_STEP)
    return usual * _KAPPA_STEP ** float(round(steps))


@routine_entry
def row_losses(problem: BoundProblem, beta: Vector) -> Vector:
    """Return each row's loss."""
    mean_loss(problem, beta)
    return copied(problem.w.rows[s.VALUE])


@routine_entry
def distinct_starts(problem: BoundProblem, starts: Table, tame: Flags) -> Indices:
    """Keep the starts that fit some of the rows which each earlier start rejects.

    Without selection, the local minima differ only in which rows they give up on. One row that is
    not `tame` (n,) can move a fit.
    """
    weights, kept, count = problem.loss.weights, indices(len(starts)), 0
    losses = table(len(starts), len(weights))
    many = min(_DISTINCT_SHARE, _DISTINCT_ROWS / problem.total_weight) * (1.0 + 1e-9)
    for m in range(len(starts)):
        assign(losses[m], row_losses(problem, starts[m]))
        is_new = True
        for earlier in range(count):
            share = 0.0
            for i in range(len(weights)):
                if losses[kept[earlier], i] > REJECTED_LOSS and losses[m, i] < FITTED_LOSS:
                    share += weights[i] if tame[i] or weights[i] == 0.0 else 1.0
            is_new = is_new and share > many
        kept[count] = m
        count += is_new
    return kept[:count]


class Rescue(NamedTuple):
    """What a rival fit does for the rows that the chosen one rejects, and to the other rows."""

    rows: float  # rejected rows that it fits
    gain: float  # the mean loss that it saves on the rejected rows
    harm: float  # and that which it adds on the others


@routine_entry
def rescue(problem: BoundProblem, chosen: Vector, rival: Vector) -> Rescue:
    """Return how many rows `rival` fits that `chosen` rejects, and what that gains and costs."""
    before, after = row_losses(problem, chosen), row_losses(problem, rival)
    weights, share, gain, harm = problem.loss.weights, 0.0, 0.0, 0.0
    for i in range(len(weights)):
        if before[i] > REJECTED_LOSS:
            share += weights[i] * (after[i] < FITTED_LOSS)
            gain += weights[i] * (before[i] - after[i])
        else:
            harm += weights[i] * (after[i] - before[i])
    return Rescue(problem.total_weight * share, gain, harm)


@inline_kernel
def is_harmless(found: Rescue, charge: float) -> bool:
    """Tell whether the other rows lose little, with a `charge` for the rival's columns.

    A lost level of a factor comes back at no cost. A cluster of leverage points is fitted at the
    others' expense.
    """
    return found.harm + charge < _HARMLESS_SHARE * found.gain


@routine_entry
def harmless_gain(
    problem: BoundProblem, chosen: Vector, rival: Vector, price: float, scale: float
) -> float:
    """Return the mean loss that `rival` saves, if its rescue is harmless and worth a `price`.

    `scale` times the mean loss is a deviance.
    """
    found = rescue(problem, chosen, rival)
    # A further column flatters the rival by 1. Those of `chosen` were picked for their gain.
    further = count_nonzero(rival) - count_nonzero(chosen)
    flattery = further / scale if further > 0 else further * price
    counts = found.gain > price and is_harmless(found, flattery)
    return found.gain - max(found.harm + flattery, 0.0) if counts else 0.0
