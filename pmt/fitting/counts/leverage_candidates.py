"""Where a cluster of leverage points might be: directions in X, and tails along them.

This only screens, by the score test for a shift in a tail's mean. `leverage_guard` decides.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmt._kernels.loops import tails as scans
from pmt._kernels.loops.directions import directions
from pmt._kernels.loops.em import MixtureFit
from pmt._kernels.loops.quadratic import NEGLIGIBLE, Quadratic
from pmt._kernels.loops.tails import TAIL_MIDDLE
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.standardized import Standardized

_IDLE_COLUMNS = 2  # columns outside the model that are examined
_SCANNED_BLOCK = 2**20  # entries that are examined at a time


class Direction(NamedTuple):
    """A position for each row. `column` is the row of X that bears on it most."""

    position: FloatArray
    column: int
    is_oblique: bool


@dataclass(frozen=True)
class LeverageTail:
    """The rows from `cut` on, along a direction. `loops.tails` describes the other fields."""

    direction: Direction
    weights: FloatArray  # of all the rows, summing to 1
    cut: float
    score: float
    leverage: float
    is_detached: bool

    @cached_property
    def rows(self) -> Mask:
        """The rows that lie in the tail."""
        return (self.direction.position >= self.cut) & (self.weights > 0)

    @cached_property
    def share(self) -> float:
        """The tail's share of the total weight."""
        return float(self.weights @ self.rows)

    @cached_property
    def bump(self) -> float:
        """The density in its central half, over that of as many rows just before it."""
        position, weights = self.direction.position, self.weights
        return scans.bump(position, weights, self.share, np.sort(position[weights > 0]))

    def mean(self, values: FloatArray | Mask) -> float:
        """Average over its rows."""
        return float(self.weights[self.rows] @ values[self.rows]) / self.share


def _quantities(data: Standardized) -> Mask:
    """Mark the columns with over three values that are not mostly zero.

    Dummies and contrasts have no leverage. In a sparse column, every entry would look far out.
    """

    def find() -> Mask:
        n, zero = data.n_rows, np.append(0, -data.centre * data.inverse_scale[1:])
        is_quantity, is_filled = np.zeros((2, len(data.X)), bool)
        step = max(_SCANNED_BLOCK // n, 1)
        for first in range(0, len(data.X), step):
            block = slice(first, first + step)
            X = sparse_columns.dense(data.X[block])[:, :n]
            inner = (X.min(axis=1, keepdims=True) < X) & (X.max(axis=1, keepdims=True) > X)
            one_inner = X[np.arange(len(X)), inner.argmax(axis=1)][:, None]
            is_quantity[block] = (inner & (one_inner != X)).any(axis=1)
            is_filled[block] = (np.abs(X - zero[block, None]) > NEGLIGIBLE) @ data.weights[:n] > 0.5
        return is_quantity & is_filled

    return data.remember_of_columns("quantities", find)


def _masked_columns(data: Standardized, residuals: FloatArray, idle: Mask) -> IntArray:
    """Return the columns outside the model whose central values go most with the residuals.

    A cluster may be hiding their effect.
    """

    def central_values() -> FloatArray:
        X = sparse_columns.dense(data.X[filled])
        central = X * (inside := np.abs(X) < TAIL_MIDDLE)
        central -= inside * (central @ data.weights / (inside @ data.weights + NEGLIGIBLE))[:, None]
        return central / np.sqrt(central**2 @ data.weights + NEGLIGIBLE)[:, None]

    filled = _quantities(data)
    if not (idle := idle & filled).any():
        return np.zeros(0, int)
    score = np.zeros(len(idle))
    score[filled] = np.abs(data.remember_of_columns("central values", central_values) @ residuals)
    best = np.argsort(-score * idle, kind="stable")[:_IDLE_COLUMNS]
    return best[idle[best]]


def _examined_columns(
    data: Standardized, fit: MixtureFit, weights: FloatArray
) -> tuple[IntArray, IntArray]:
    """Return the model's quantities, and some outside it."""
    some = data.subsample
    is_quantity, is_active = _quantities(some), fit.beta != 0
    eta, weights = (fit.eta, weights) if some is data else (some.eta(fit.beta), some.weights)
    residuals = (np.sqrt(some.y) - np.exp(np.minimum(eta, 100) / 2)).clip(-1, 1) * weights
    return (is_quantity & is_active).nonzero()[0], _masked_columns(some, residuals, ~is_active)


def tails(
    data: Standardized,
    fit: MixtureFit,
    quadratic: Quadratic,
    weights: FloatArray,
    room: float,
    least_score: float,
) -> list[LeverageTail]:
    """Return distant tails that hold at most the share `room`, by falling score.

    Only a detached one may score below `least_score`. Of tails with the same rows, one along a
    single column is preferred. `weights` sum to 1.
    """
    active, idle = _examined_columns(data, fit, weights)
    chosen = np.concatenate([active, idle])
    positions, nearest = directions(data.matrix, chosen, fit.beta[active], quadratic, weights)
    found = scans.tails(data.matrix, quadratic, positions, weights, room, least_score).tolist()
    distinct: dict[float, list[float]] = {}
    for row in sorted(found, key=lambda row: -round(row[scans.SCORE], 6)):
        known = distinct.setdefault(row[scans.KEY], row)
        if known[scans.DIRECTION] >= len(chosen) > row[scans.DIRECTION]:
            distinct[row[scans.KEY]] = row
    result = []
    for number, sign, cut, score, leverage, is_detached, _ in distinct.values():
        d = int(number)
        position = positions[d] if sign > 0 else -positions[d]
        direction = Direction(position, int(nearest[d]), is_oblique=d >= len(chosen))
        result.append(LeverageTail(direction, weights, cut, score, leverage, bool(is_detached)))
    return result
