"""Newton's method for the model of `objective.extended_counts`.

Each of its four parts is linear in some columns. `theta` (k,) holds the coefficients of all.
`extended_rows` has the derivatives, and `counts.extended_fit` calls this.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices, Table, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.compiling.records import Struct
from pmt._kernels.loops import extended_rows
from pmt._kernels.loops.column_sums import gathered, projected, weighted_gram
from pmt._kernels.loops.extended_rows import INFORMATION, LOG_LIKELIHOOD, MEAN, SCORES, SIZE
from pmt._kernels.loops.matrices import absolute_inverse
from pmt._kernels.loops.mixture import LONGEST_STEP, MOST_STEPS
from pmt._kernels.loops.vectors import assign, copied, inner, table, times, vector
from pmt._kernels.solver.matrix import accumulate
from pmt._kernels.solver.structures import Matrix

_FLAT = 1e-3  # a search that stalls while it promises less than this has converged


@dataclass(eq=False)
class BoundForm(Struct):
    """A sample, and the columns of each part. A part with none is absent, or is held fixed."""

    X: Matrix
    columns: Indices  # (k,)
    ends: Indices  # (5,): part p has `columns[ends[p] : ends[p + 1]]`
    precision: Vector  # (k,), of each coefficient's normal prior
    y: Vector
    log_factorial: Vector
    offset: Vector
    frequencies: Vector
    outlier_log_mass: Vector
    size: float  # if the form has no such part


class Maximum(NamedTuple):
    """Where the search ended."""

    theta: Vector
    rows: Table  # see `extended_rows`
    value: float
    covariance: Table
    converged: bool
    n_iter: int


@routine_entry
def _evaluate(form: BoundForm, theta: Vector) -> tuple[Table, float]:
    """Return the rows, and the log-likelihood with the prior."""
    predictors = table(4, len(form.y))
    assign(predictors[MEAN], form.offset)
    for part in range(4):
        first, last, predictor = form.ends[part], form.ends[part + 1], predictors[part]
        accumulate(form.X, form.columns[first:], last - first, theta[first:], predictor)
        absent = math.log(form.size) if part == SIZE else -math.inf
        for i in range(len(predictor) if first == last else 0):
            predictor[i] = absent
    rows = extended_rows.evaluate(form.y, form.log_factorial, predictors, form.outlier_log_mass)
    prior = inner(times(form.precision, theta), theta) / 2.0
    return rows, inner(form.frequencies, rows[LOG_LIKELIHOOD]) - prior


@routine
def _gradient(form: BoundForm, theta: Vector, rows: Table) -> Vector:
    result = vector(len(theta))
    for part in range(4):
        first, last = form.ends[part], form.ends[part + 1]
        scores = times(form.frequencies, rows[SCORES + part])
        assign(result[first:], projected(form.X, form.columns[first:last], scores))
    for a in range(len(theta)):
        result[a] -= form.precision[a] * theta[a]
    return result


@routine
def _information(form: BoundForm, rows: Table) -> Table:
    """Return the observed information (k, k). Only the mean can have many columns."""
    X, columns, ends = form.X, form.columns, form.ends
    result = table(len(columns), len(columns))
    block = weighted_gram(X, columns[: ends[1]], times(form.frequencies, rows[INFORMATION]))
    for a in range(len(block)):
        assign(result[a], block[a])
    for part in range(1, 4):
        for a in range(ends[part], ends[part + 1]):
            weighted = times(form.frequencies, gathered(X, columns[a : a + 1])[0])
            for other in range(part + 1):
                crossed = times(weighted, rows[INFORMATION + 4 * part + other])
                sums = projected(X, columns[ends[other] : ends[other + 1]], crossed)
                for b in range(len(sums)):
                    result[a, ends[other] + b] = result[ends[other] + b, a] = sums[b]
    for a in range(len(columns)):
        result[a, a] += form.precision[a]
    return result


@routine_entry
def maximise(form: BoundForm, start: Vector, gain: float, max_iter: int) -> Maximum:
    """Climb from `start` (k,).

    1. Find Newton's step, taking any negative curvature as positive so that it still climbs.
    2. End if it promises less than this `gain`.
    3. Shorten it to a safe length, and halve it until the likelihood rises.
    """
    theta, covariance = start, table(0, 0)
    rows, value = _evaluate(form, theta)
    for n_iter in range(1, max_iter + 1):
        gradient, covariance = (
            _gradient(form, theta, rows),
            absolute_inverse(_information(form, rows)),
        )
        step, longest = vector(len(theta)), 0.0
        for a in range(len(theta)):
            step[a] = inner(covariance[a], gradient)
            longest = max(longest, abs(step[a]))
        promised = inner(gradient, step) / 2.0
        if promised < gain:
            return Maximum(theta, rows, value, covariance, True, n_iter)
        length, before = min(1.0, 2.0 * LONGEST_STEP / longest), value
        for _ in range(MOST_STEPS):
            trial = copied(theta)
            for a in range(len(theta)):
                trial[a] += length * step[a]
            trial_rows, trial_value = _evaluate(form, trial)
            if trial_value > value:
                theta, rows, value = trial, trial_rows, trial_value
                break
            length /= 2.0
        if value == before:  # it is as high as its rounding, or a bound on the size, allows
            return Maximum(theta, rows, value, covariance, promised < _FLAT, n_iter)
    return Maximum(theta, rows, value, covariance, False, max_iter)
