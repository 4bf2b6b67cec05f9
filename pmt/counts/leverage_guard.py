"""A guard against clumps of leverage points.

A distant clump is fitted almost exactly, at a small cost to each other row, so every objective
that sums over rows prefers it. What gives it away is that the other rows, together, disagree with
the fit. A tail that they do not disagree with stays in, however far out it lies.
"""

import math
from dataclasses import dataclass

import numpy as np

from pmt.arrays import FloatArray, Mask
from pmt.counts.em import POISSON, MixtureFit, MixtureModel
from pmt.counts.leverage_candidates import (
    FEW,
    MAD_TO_SD,
    Direction,
    QuadraticModel,
    Tail,
    directions,
    tails,
)
from pmt.search.core.problem import SEED
from pmt.search.data.standardized import quantiles

_MOST_SET_ASIDE = 0.25  # of the rows, in all clumps together
_TRIED = 4  # tails that are refitted
_PROMISING = 0.5  # of the gain that it needs: the score for which a tail is refitted
# A tail's bump is the density in its central half over that of as many rows just before it. It is
# about 0.5 where a distribution simply thins out.
_BUMP, _CLEAR_BUMP = 0.9, 3.0
_CLEAR_GAIN = 6.6  # chi-squared at 1%: a clear clump is one hypothesis, not one of many
_LEAST_SCORE = _PROMISING * _CLEAR_GAIN
# In the other rows' robust standard deviations: where a clump's middle must lie.
_CLUMP_DISTANCE = 2.0
# The other rows' curvature explains a tail if it has this z, and foretells this share of its shift.
_CURVED_Z, _FORETOLD = 2.5, 0.35
_REJECTED, _SURELY_REGULAR = 0.3, 0.9  # chances of being regular: a clump's mean, and a row's
_MOSTLY_OUTLYING = 0.6  # with this share of outlying responses, a tail needs no bump
_IN_THE_MODEL = 1e-9  # a direction with a smaller share left over adds nothing to the model
_WIDE_SIZE = 1.0  # at this size, only gross outliers are rejected
_AGREES = 2.0  # the log-likelihood ratio for which a row of the tail is taken back


@dataclass(frozen=True)
class Finding:
    """A tail that the other rows disagree with, and their own fit."""

    direction: Direction
    rows: Mask
    fit: MixtureFit
    gain: float  # in the other rows' deviance
    is_clump: bool  # otherwise the effect is probably curved


def derivatives(mixture: MixtureModel, fit: MixtureFit) -> tuple[FloatArray, FloatArray]:
    """Return each row's slope and expected curvature in the weighted log-likelihood."""
    mu = np.exp(np.minimum(fit.eta, 100.0))
    weights = mixture.weights(fit.posterior) / (1 + mu / fit.posterior.size)
    return weights * (mixture.data.y - mu), weights * mu


def quadratic_model(mixture: MixtureModel, fit: MixtureFit) -> QuadraticModel:
    """Return the quadratic model of the weighted likelihood."""
    return QuadraticModel(
        mixture.data.X[(fit.beta != 0) | (mixture.data.factors == 0)], *derivatives(mixture, fit)
    )


def _outlying(mixture: MixtureModel, fit: MixtureFit) -> FloatArray:
    """Return each row's chance of being an outlier, were the others Poisson."""
    is_poisson = fit.posterior.size == POISSON
    return 1 - (fit.posterior if is_poisson else mixture.counts.mix(fit.eta, POISSON)).regular


def _bump(tail: Tail, weights: FloatArray) -> float:
    share, position = float(weights @ tail.rows), tail.direction.position
    before, low, high = (quantiles(position, weights, 1 - share * k / 4)[0] for k in (5, 3, 1))
    steps = np.diff(np.unique(position[weights > 0]))
    step = np.sort(steps)[len(steps) // 2]  # of a discrete column, whose ties are no clump
    return float((low - before - step) / (high - low + step))


def _is_far(tail: Tail, weights: FloatArray) -> bool:
    position, others = tail.direction.position, weights * ~tail.rows
    centre = quantiles(position, others)[0]
    spread = MAD_TO_SD * quantiles(np.abs(position - centre), others)[0]
    return bool(quantiles(position, weights * tail.rows)[0] - centre > _CLUMP_DISTANCE * spread)


def _bends_toward(others: MixtureModel, fit: MixtureFit, tail: Tail, shift: float) -> bool:
    """Tell whether the other rows themselves curve, and so foretell the tail's `shift` in eta."""
    position = tail.direction.position
    quadratic = quadratic_model(others, fit)
    line, square = map(quadratic.residual, (position, np.maximum(position, 0) ** 2))
    if (length := quadratic.curvature @ line**2) > _IN_THE_MODEL * quadratic.curvature.sum():
        square -= line * (quadratic.curvature @ (line * square)) / length
    information = max(float(quadratic.curvature @ square**2), 1e-300)
    bend = np.sign(shift) * (quadratic.slope @ square) / information
    foretold = bend * np.average(square, weights=others.data.weights * tail.rows)
    return bool(bend * math.sqrt(information) > _CURVED_Z and foretold > _FORETOLD * abs(shift))


def _refit(others: MixtureModel, fit: MixtureFit, column: int) -> tuple[MixtureFit, float]:
    """Return the other rows' own fit, with this column, and its gain in their deviance."""
    beta, sizes = fit.beta.copy(), {fit.posterior.size}
    if beta[column] == 0 or fit.posterior.share > 0:  # good rows may have been taken for outliers
        sizes.add(min(fit.posterior.size, _WIDE_SIZE))
    beta[column] = beta[column] or SEED
    starts = (MixtureFit(beta, fit.eta, others.counts.mix(fit.eta, size)) for size in sorted(sizes))
    refit = max(map(others.settle, starts), key=lambda settled: others.evidence(settled.posterior))
    rivals = (
        others.counts.mix(fit.eta, size) for size in (fit.posterior.size, refit.posterior.size)
    )
    return refit, 2 * (others.evidence(refit.posterior) - max(map(others.evidence, rivals)))


def _examine(
    mixture: MixtureModel, fit: MixtureFit, tail: Tail, weights: FloatArray
) -> Finding | None:
    data, column = mixture.data, tail.direction.column
    if not _is_far(tail, weights):
        return None
    bump = _bump(tail, weights)
    is_few = weights @ tail.rows <= FEW
    is_clear = bump > _CLEAR_BUMP and not is_few
    needed = math.log(data.n) + 2 * math.log(max(data.p, 2))
    needed = min(needed, _CLEAR_GAIN) if is_clear else needed
    needed += 2 * max(tail.leverage - 1, 0)  # a good tail that decides k dimensions gains about k
    is_promising = tail.score > _PROMISING * needed or (is_clear and _hides_score(fit, tail))
    if not is_promising:
        return None
    if is_clear and np.average(fit.posterior.regular, weights=weights * tail.rows) < _REJECTED:
        rows = tail.rows & (fit.posterior.regular < _SURELY_REGULAR)
        return Finding(tail.direction, rows, fit, gain=0.0, is_clump=True)
    others = mixture.without(tail.rows)
    refit, gain = _refit(others, fit, column)
    if gain <= needed + (fit.beta[column] == 0) * 2 * math.log(data.p):
        return None
    shift = float(np.average(fit.eta - refit.eta, weights=weights * tail.rows))
    bends = _bends_toward(others, refit, tail, shift)
    before, after = mixture.counts.log_mass(np.array([fit.eta, refit.eta]), refit.posterior.size)
    rows = tail.rows & ((after - before < _AGREES) | (after < mixture.counts.outlier_log_mass))
    is_outlying = np.average(after < mixture.counts.outlier_log_mass, weights=weights * tail.rows)
    is_clump = (is_few or bump > _BUMP or is_outlying > _MOSTLY_OUTLYING) and not bends
    return Finding(tail.direction, rows, refit, gain, is_clump) if rows.any() else None


def _hides_score(fit: MixtureFit, tail: Tail) -> bool:
    """The score test is blind to rows that are taken for outliers, and to a missing column."""
    return fit.posterior.share > 0 or fit.beta[tail.direction.column] == 0


def find(mixture: MixtureModel, fit: MixtureFit) -> Finding | None:
    """Return the most harmful clump; or else a sign of curvature, if there is one."""
    data = mixture.data
    share = float(data.weights @ mixture.kept)
    weights, quadratic = data.weights * mixture.kept / share, quadratic_model(mixture, fit)
    room = (share - (1 - _MOST_SET_ASIDE)) / share + 1e-9
    distinct: dict[bytes, Tail] = {}
    found = directions(data, fit.beta, quadratic, weights, _outlying(mixture, fit))
    for tail in tails(found, quadratic, weights, room, _LEAST_SCORE):
        key = tail.rows.tobytes()
        if key not in distinct or distinct[key].direction.is_oblique > tail.direction.is_oblique:
            distinct[key] = tail
    promising = [
        tail
        for tail in sorted(distinct.values(), key=lambda tail: not tail.is_detached)
        if tail.score > _LEAST_SCORE or (tail.is_detached and _hides_score(fit, tail))
    ]
    findings = []
    for tail in promising[:_TRIED]:
        if finding := _examine(mixture, fit, tail, weights):
            if finding.is_clump and tail.is_detached:  # a gap leaves no doubt about its extent
                return finding
            findings.append(finding)
    return max(findings, key=lambda f: (f.is_clump, f.gain), default=None)
