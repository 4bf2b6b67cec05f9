"""Where a clump of leverage points might be: directions in X, and tails along them.

This only screens, by the score test for a shift in a tail's mean. `leverage_guard` decides.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmt.arrays import FloatArray, IntArray, Mask
from pmt.search.data import columns
from pmt.search.data.columns import Columns
from pmt.search.data.standardized import Standardized, quantiles

_TAIL_MIDDLE = 1.5  # robust standard deviations: the middle of a tail must lie beyond this
FEW = 0.025  # a smaller share of the rows need not look like a clump
_NEAREST_CUT = 1.0  # no tail begins nearer than this
MAD_TO_SD = 1.4826
_MOST_CUTS = 256  # along one direction; a longer tail is cut at geometrically spaced rows
_IDLE_COLUMNS = 2  # columns outside the model that are examined
_PURSUIT_STEPS = 4
_SCANNED_BLOCK = 2**20  # entries that are examined at a time
NEGLIGIBLE = 1e-9  # as a share: it is rounding error
_OWN_INFORMATION = 1e-6  # a tail with a smaller share left is one of the model's own columns


class Direction(NamedTuple):
    """A position for each row. `column` is the row of X that bears on it most."""

    position: FloatArray
    column: int
    is_oblique: bool = False


@dataclass(frozen=True)
class Tail:
    """The rows at the high end of a direction, whose position is in robust standard deviations."""

    direction: Direction
    rows: Mask
    score: float  # chi-squared with one degree of freedom
    leverage: float  # the sum of its hat values
    is_detached: bool  # it lies beyond a gap that is wider than its central half


class QuadraticModel:
    """The weighted least squares problem that a fit's likelihood resembles.

    `root @ Z` has a row for each dimension of the model, orthonormal in the metric of `curvature`.
    """

    def __init__(self, Z: Columns, slope: FloatArray, curvature: FloatArray) -> None:
        self.Z, self.slope, self.curvature = Z, slope, curvature
        self.root = inverse_root(columns.gram(Z, curvature))

    @cached_property
    def variances(self) -> FloatArray:
        """That of each row's eta. Times its curvature, this is its hat value."""
        return columns.quadratic_forms(self.Z, self.root.T @ self.root)

    def residual(self, column: FloatArray) -> FloatArray:
        """Return the part of a further column that the model lacks."""
        return column - (self.root @ (self.Z @ (column * self.curvature))) @ self.root @ self.Z


def inverse_root(gram: FloatArray) -> FloatArray:
    """Return R, with a row for each dimension that `gram` has, such that `R gram R'` is I."""
    sizes, axes = columns.eigh(gram)
    real = sizes > NEGLIGIBLE * max(sizes[-1], 1e-300)
    return (axes[:, real] / np.sqrt(sizes[real])).T


def _sphered(Z: FloatArray, weights: FloatArray) -> FloatArray:
    """Return combinations of the rows of Z with mean 0 and unit covariance."""
    Z = Z - (Z @ weights)[:, None]
    return inverse_root(columns.gram(Z, weights)) @ Z


def _kinds(data: Standardized) -> tuple[Mask, Mask]:
    """Mark the columns with over three values, and those of them that are not mostly zero.

    Dummies and contrasts have no leverage.
    """

    def find() -> tuple[Mask, Mask]:
        n, zero = data.n_rows, np.append(0, -data.centre * data.inverse_scale[1:])
        is_quantity, is_filled = np.zeros((2, len(data.X)), bool)
        step = max(_SCANNED_BLOCK // n, 1)
        for first in range(0, len(data.X), step):
            block = slice(first, first + step)
            X = columns.dense(data.X[block])[:, :n]
            inner = (X.min(axis=1, keepdims=True) < X) & (X.max(axis=1, keepdims=True) > X)
            one_inner = X[np.arange(len(X)), inner.argmax(axis=1)][:, None]
            is_quantity[block] = (inner & (one_inner != X)).any(axis=1)
            is_filled[block] = (np.abs(X - zero[block, None]) > NEGLIGIBLE) @ data.weights[:n] > 0.5
        return is_quantity, is_quantity & is_filled

    return data.remember("quantities", find)


def _masked_columns(data: Standardized, residuals: FloatArray, idle: Mask) -> IntArray:
    """Return the columns outside the model whose central values go most with the residuals.

    A clump may be hiding their effect.
    """

    def central_values() -> FloatArray:
        X = columns.dense(data.X[filled])
        central = X * (inside := np.abs(X) < _TAIL_MIDDLE)
        central -= inside * (central @ data.weights / (inside @ data.weights + NEGLIGIBLE))[:, None]
        return central / np.sqrt(central**2 @ data.weights + NEGLIGIBLE)[:, None]

    filled = _kinds(data)[1]
    if not (idle := idle & filled).any():
        return np.zeros(0, int)
    score = np.zeros(len(idle))
    score[filled] = np.abs(data.remember("central values", central_values) @ residuals)
    best = np.argsort(-score * idle, kind="stable")[:_IDLE_COLUMNS]
    return best[idle[best]]


def _oblique(Z: FloatArray, weights: FloatArray, quadratic: QuadraticModel) -> list[FloatArray]:
    """Return directions of high skewness, which is what a distant minority gives (Loperfido, 2018).

    The search starts from the rows' third moments, and from the most influential row.
    """
    sphere = _sphered(Z, weights)
    if not len(sphere):
        return []
    lengths = np.einsum("ki,ki->i", sphere, sphere)
    heaviest = (
        quadratic.variances * quadratic.curvature / np.where(weights > 0, weights, np.inf)
    ).argmax()
    found = []
    for axis in (sphere @ (weights * lengths), sphere[:, heaviest]):
        for _ in range(_PURSUIT_STEPS):
            axis = sphere @ (weights * np.maximum(axis @ sphere, 0) ** 2)
            axis /= max(np.linalg.norm(axis), 1e-300)
        found.append(axis @ sphere)
    return found


def _named(position: FloatArray, data: Standardized, among: IntArray) -> Direction:
    centred = data.weights * (position - data.weights @ position)
    closest = np.abs(data.X[among] @ centred).argmax()
    return Direction(position, int(among[closest]), is_oblique=True)


def directions(
    data: Standardized, beta: FloatArray, quadratic: QuadraticModel, weights: FloatArray
) -> list[Direction]:
    """Return the model's quantities, some outside it, and combinations. `weights` sum to 1."""
    some = data.subsample
    is_quantity = _kinds(some)[0]
    active = np.flatnonzero(is_quantity & (beta != 0))
    residuals = np.clip(np.sqrt(some.y) - np.exp(np.minimum(some.eta(beta), 100) / 2), -1, 1)
    residuals *= weights if some is data else some.weights
    idle = _masked_columns(some, residuals, is_quantity & (beta == 0))
    chosen = np.concatenate([active, idle])
    Z = columns.dense(data.X[chosen])
    found = list(map(Direction, Z, chosen.tolist()))
    if len(chosen) > 1:
        combined = _oblique(Z, weights, quadratic)
        if len(active) > 1:
            combined.append(beta[active] @ Z[: len(active)])
        found += [_named(position, data, chosen) for position in combined]
    return found


def _scan(
    direction: Direction,
    quadratic: QuadraticModel,
    weights: FloatArray,
    room: float,
    least_score: float,
) -> list[Tail]:
    """Return the best-scoring tail, and that beyond the widest gap (a detached one first)."""
    position = direction.position
    (rows,) = ((position > _NEAREST_CUT) & (weights > 0)).nonzero()
    if not len(rows):
        return []
    rows = rows[position[rows].argsort()[::-1]]
    ordered, share = position[rows], weights[rows].cumsum()
    gaps = ordered - np.concatenate([ordered[1:], [_NEAREST_CUT]])
    middle = ordered[share.searchsorted(share / 2)]
    (ends,) = ((gaps > 1e-9) & (share <= room) & (middle >= _TAIL_MIDDLE)).nonzero()
    if not len(ends):
        return []
    low, high = (ordered[share.searchsorted(part * share[ends])] for part in (0.75, 0.25))
    are_detached = (share[ends] > FEW) & (gaps[ends] > high - low)
    is_detached = are_detached.any()
    widest = ends[((gaps * share)[ends] * (are_detached | ~is_detached)).argmax()]
    if len(ends) > _MOST_CUTS:
        spaced = np.geomspace(1, len(ends), _MOST_CUTS).round().astype(int) - 1
        ends = np.union1d(ends[spaced], [widest])
    rows, starts = rows[: ends[-1] + 1], np.concatenate([[0], ends[:-1] + 1])
    curvature = quadratic.curvature[rows]
    terms = np.array([quadratic.slope[rows], curvature, quadratic.variances[rows] * curvature])
    slope, information, leverage = np.add.reduceat(terms, starts, axis=1).cumsum(axis=1)
    shared = quadratic.root @ columns.segment_sums(quadratic.Z, rows, curvature, starts).cumsum(
        axis=1
    )
    own = information - np.einsum("kc,kc->c", shared, shared)
    scores = slope**2 / np.where(own > _OWN_INFORMATION * information, own, np.inf)
    return [
        Tail(
            direction,
            rows=(position >= ordered[ends[c]]) & (weights > 0),
            score=scores[c],
            leverage=leverage[c],
            is_detached=bool(is_detached and ends[c] == widest),
        )
        for c in sorted({int(scores.argmax()), int(ends.searchsorted(widest))})
        if scores[c] > least_score or is_detached
    ]


def tails(
    found: list[Direction],
    quadratic: QuadraticModel,
    weights: FloatArray,
    room: float,
    least_score: float,
) -> list[Tail]:
    """Return distant tails that hold at most the share `room`, by falling score.

    Only a detached one may score below `least_score`.
    """
    if not found:
        return []
    positions = np.array([direction.position for direction in found])
    positions -= quantiles(positions, weights)[:, None]
    spreads = MAD_TO_SD * quantiles(np.abs(positions), weights)
    result = []
    for direction, position, spread in zip(found, positions, spreads, strict=True):
        if spread < NEGLIGIBLE:  # most rows share one value
            spread = np.sqrt(weights @ position**2)
        for sign in (1, -1) if spread > 0 else ():
            scaled = direction._replace(position=sign * position / spread)
            result += _scan(scaled, quadratic, weights, room, least_score)
    return sorted(result, key=lambda tail: -round(tail.score, 6))
