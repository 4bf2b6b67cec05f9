"""A guard against leverage points, in every family.

Distant rows are fitted almost exactly, at a small cost to each other row, so every objective that
sums over rows prefers to fit them. What gives them away is that the other rows, together, disagree
with that fit. A tail that they agree with stays in, however far out it lies.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pmt._kernels.loops import row_model
from pmt._kernels.loops.matrices import positive_inverse
from pmt._kernels.loops.row_model import CURVATURE, INFLATED, REGULAR, SCORE
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.belonging import responses
from pmt.fitting.belonging.responses import RowModel
from pmt.fitting.belonging.tails import Tail, detached_tails
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.sparse_columns import Columns
from pmt.fitting.search.data.standardized import Standardized

# Gains in deviance: for a clump, and for a curve. Any other tail is one of many that chance and
# skewed columns make, and costs 2 log n more; so does a curve that would excuse a clump.
_PRICE, _PRICE_OF_A_CURVE = 4.0, 7.0
_CROWD = 4  # rows
_SHIFTED = 0.75  # the share of a cluster's squared residuals that their mean must explain
_WILD_GAP = 3.0  # fewer rows that stand so far apart are typos, and no curve excuses them
_TRIED, _STEPS = 3, 12  # tails that are refitted; and Newton's steps in each fit
_SLOPE_SD = 3.0  # of a normal prior, in the unit, which keeps slopes finite under separation


class Finding(NamedTuple):
    """Distant rows that the others disagree with, and the others' own coefficients."""

    rows: Mask
    column: int  # the row of X along which they mainly lie
    beta: FloatArray
    gain: float  # of the others, in deviance


class _Fit(NamedTuple):
    beta: FloatArray
    eta: FloatArray
    covariance: FloatArray
    model: RowModel


def _covariance(information: FloatArray, unit: float) -> FloatArray:
    return positive_inverse(information + np.eye(len(information)) / (_SLOPE_SD * unit) ** 2)


def _climb(Z: Columns, offset: FloatArray, model: RowModel, beta: FloatArray) -> _Fit:
    """Take Newton's steps in the coefficients of `Z`, and draw the free parameters between them."""
    model, rng = model._replace(parameters=model.parameters.copy()), np.zeros(1, int)
    rows, parameters, eta = model.rows, model.parameters, beta @ Z + offset
    for _ in range(_STEPS):
        now, sums = row_model.draw_parameters(rows, parameters, eta, rng), model.sums(eta)
        covariance = _covariance(sparse_columns.gram(Z, sums[CURVATURE]), model.unit)
        step = covariance @ (Z @ sums[SCORE])
        for length in 0.25 ** np.arange(8):
            tried = eta + length * (step @ Z)
            if row_model.log_likelihood(rows, parameters, tried) >= now:
                beta, eta = beta + length * step, tried
                break
    return _Fit(beta, eta, covariance, model)


def _price(tail: Tail, frequencies: FloatArray, blocks: tuple[IntArray, ...]) -> float:
    """Return the gain that a tail needs. Its rows in one block may count as little as one."""
    sizes = [np.bincount(codes, (frequencies * tail.rows)[: len(codes)]) for codes in blocks]
    alike = max([1.0, *(each @ each / each.sum() for each in sizes)])
    return alike * (_PRICE if tail.is_clump else _PRICE + 2 * math.log(frequencies.sum()))


def _deviance(model: RowModel, eta: FloatArray) -> float:
    return -2 * row_model.log_likelihood(model.rows, model.parameters, eta)


def _promise(
    data: Standardized, tail: Tail, members: IntArray, sums: FloatArray, unit: float
) -> float:
    """Return the gain that one Newton step without the tail promises, beyond one with it."""
    Z, gains = data.X[members], []
    for score, curvature in (sums[[SCORE, CURVATURE]] * ~tail.rows, sums[[SCORE, CURVATURE]]):
        gradient = Z @ score
        gains.append(gradient @ _covariance(sparse_columns.gram(Z, curvature), unit) @ gradient)
    return float(gains[0] - gains[1])


def _is_curve(data: Standardized, tail: Tail, Z: Columns, own: _Fit, kept: RowModel) -> bool:
    """Tell whether the other rows bend toward the tail, and foretell a third of its shift."""
    bend = np.maximum(tail.position, 0) ** 2
    bend /= np.average(bend, weights=kept.rows.frequencies) + 1e-300
    with_bend = np.vstack([sparse_columns.dense(Z), bend])
    curved = _climb(with_bend, data.offset, kept, np.append(own.beta, 0))
    gain, seen = (
        _deviance(kept, own.eta) - _deviance(kept, curved.eta),
        responses.on_link_scale(kept)[0],
    )
    foretold, shift = ((each - own.eta)[tail.rows].mean() for each in (curved.eta, seen))
    price = _PRICE_OF_A_CURVE + (2 * math.log(data.n) if tail.is_clump else 0.0)
    return bool(gain > price and 3 * foretold * shift > shift**2)


def _examine(
    data: Standardized,
    model: RowModel,
    beta: FloatArray,
    tail: Tail,
    members: IntArray,
    price: float,
) -> Finding | None:
    """Fit the other rows alone. Ask how much they lose if the fit must explain the tail too."""
    Z, frequencies = data.X[members], model.rows.frequencies
    own = _climb(Z, data.offset, model.reweighted(frequencies * ~tail.rows), beta[members])
    belonging = own.model.rows.frequencies * own.model.sums(own.eta)[REGULAR]
    kept = own.model.reweighted(belonging).held()
    seen, variance = responses.on_link_scale(kept)
    level = np.zeros(len(members))
    level[0] = np.average(seen - data.offset, weights=belonging)
    forced = _climb(Z, data.offset, kept.reweighted(belonging + frequencies * tail.rows), level)
    gain, n = _deviance(kept, forced.eta) - _deviance(kept, own.eta), belonging.sum()
    gain = max(n - len(members), 0) * math.log1p(max(gain, 0) / n)  # as for an estimated scale
    # A good tail that decides k directions of the fit takes about k from the others.
    shares = frequencies * tail.rows / variance
    decided = shares @ sparse_columns.quadratic_forms(Z, forced.covariance)
    if not gain > price + 2 * np.clip(decided - 1, 0, len(members)):
        return None
    # Good rows lie among the bad: those that the others predict far better than the rest.
    errors = np.sqrt(variance + sparse_columns.quadratic_forms(Z, own.covariance))
    residuals = (seen - own.eta) / errors
    typical = math.sqrt(np.average(residuals**2, weights=frequencies * tail.rows))
    rows = tail.rows & (np.abs(residuals) >= typical / 2)
    shifts = (seen - own.eta) / np.sqrt(variance)
    mean, square = np.average([shifts, shifts**2], axis=1, weights=frequencies * rows)
    is_wild = tail.gap > _WILD_GAP and frequencies @ rows < _CROWD
    if (
        mean**2 < _SHIFTED * square and not is_wild
    ):  # they only follow another slope, or are noisier
        return None
    if not is_wild and _is_curve(data, tail, Z, own, kept):
        return None
    whole = np.zeros(len(beta))
    whole[members] = own.beta
    return Finding(rows, int(tail.columns[0]), whole, gain)


def _find(
    data: Standardized,
    model: RowModel,
    beta: FloatArray,
    aside: float,
    blocks: tuple[IntArray, ...],
) -> Finding | None:
    """Return the most harmful cluster for the fit `beta`, if there is one.

    Earlier clusters, which hold the share `aside` of the rows, have no weight in the `model`.
    """
    model = model._replace(rows=responses.without(model.rows, INFLATED))
    eta, frequencies = data.eta(beta), model.rows.frequencies
    sums, (seen, variance) = model.sums(eta), responses.on_link_scale(model)
    residuals, most = (seen - eta) / np.sqrt(variance), (responses.MOST_SHARE - aside) * data.n
    tried = []
    for tail in detached_tails(data, beta, residuals, frequencies, most):
        members = np.union1d(np.flatnonzero(beta), np.append(0, tail.columns))
        promise, weights = _promise(data, tail, members, sums, model.unit), frequencies * tail.rows
        # Outliers pull at nothing now, but a crowd or a typo may capture the fit later.
        is_notable = weights.sum() >= _CROWD or tail.gap > _WILD_GAP
        if is_notable and np.average(sums[REGULAR], weights=weights) < 0.5:
            promise = math.inf
        if promise > (price := _price(tail, frequencies, blocks)) / 3:
            tried.append((round(promise / price, 6), tail, members, price))
    tried.sort(key=lambda each: -each[0])
    found = (_examine(data, model, beta, *each[1:]) for each in tried[:_TRIED])
    return max(filter(None, found), key=lambda f: round(f.gain, 6), default=None)


@dataclass
class Findings:
    """The clusters of one sample."""

    blocks: tuple[IntArray, ...] = ()  # each numbers the rows, by their group or stretch of time
    clusters: list[Finding] = field(default_factory=list)

    def next_cluster(self, data: Standardized, model: RowModel, beta: FloatArray) -> Finding | None:
        """Find and note one more cluster. The earlier ones have no weight in the `model`."""
        aside = sum(float(data.weights @ cluster.rows) for cluster in self.clusters)
        if found := _find(data, model, beta, aside, self.blocks):
            self.clusters.append(found)
        return found

    def columns(self, n: int) -> IntArray:
        """Return the user's column along which each of the first n rows is in a cluster, or -1."""
        along = np.full(n, -1)
        for cluster in self.clusters:
            along[cluster.rows[:n]] = cluster.column - 1
        return along
