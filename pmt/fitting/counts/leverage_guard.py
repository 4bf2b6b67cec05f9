"""A guard against clusters of leverage points.

A distant cluster is fitted almost exactly, at a small cost to each other row, so every objective
that sums over rows prefers it. What gives it away is that the other rows, together, disagree with
the fit. A tail that they do not disagree with stays in, however far out it lies.
"""

import enum
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmt._kernels.loops.em import PROMISING, MixtureFit
from pmt._kernels.loops.quadratic import NEGLIGIBLE, quadratic_model
from pmt._kernels.loops.tails import FEW, distance
from pmt._kernels.solver.fits import SEED
from pmt.arrays import Mask
from pmt.fitting.counts.em import MixtureModel
from pmt.fitting.counts.leverage_candidates import Direction, LeverageTail, tails
from pmt.fitting.counts.selection import Selection

_MOST_SET_ASIDE = 0.25  # of the rows, in all clusters together
_TRIED = 4  # tails that are refitted
# A tail's bump is the density in its central half over that of as many rows just before it. Where a
# distribution simply thins out, it is about the first of these times an F variable.
_THINNING, _CLEAR_BUMP = 0.5, 3.0
_PROBABLY, _SURELY = 0.05, 0.005  # levels of the tests for a bump, and for a clear one
_CLEAR_GAIN = 6.6  # chi-squared at 1%: a clear cluster is one hypothesis, not one of many
_LEAST_SCORE = PROMISING * _CLEAR_GAIN
# In the other rows' robust standard deviations: where a cluster's middle must lie; and a far one's.
_CLUSTER_DISTANCE, _FAR = 2.0, 3.0
# The other rows' curvature explains a tail if it has this z, and foretells this share of its shift.
_CURVED_Z, _FORETOLD = 2.5, 0.35
_REJECTED, _SURELY_REGULAR = 0.3, 0.9  # P(regular): a cluster's mean, and a row's
_MOSTLY = 0.6  # the share of outlying responses that a tail without a bump needs
_AGREES = 2.0  # the log-likelihood ratio for which a row of the tail is taken back


class Sign(enum.IntEnum):
    """What else speaks about a tail, from the weakest evidence to the strongest."""

    NONE = 0
    OUTLYING = 1  # most of its responses are outliers to the other rows' fit
    CURVE = 2  # the other rows themselves curve toward it
    BUMP = 3  # its rows crowd together, or are very few


@dataclass(frozen=True)
class Finding:
    """A tail that the other rows disagree with, and their own fit."""

    direction: Direction
    rows: Mask
    fit: MixtureFit
    gain: float  # in the other rows' criterion
    sign: Sign

    @property
    def is_cluster(self) -> bool:
        """Otherwise the effect is probably curved."""
        return self.sign in (Sign.OUTLYING, Sign.BUMP)


def _bends_toward(others: MixtureModel, fit: MixtureFit, tail: LeverageTail, shift: float) -> bool:
    """Tell whether the other rows themselves curve, and so foretell the tail's `shift` in eta."""
    position = tail.direction.position
    quadratic = quadratic_model(others.bound, fit)
    Z, root = others.data.X[quadratic.active], quadratic.root
    line, square = (  # the parts of these that the model lacks
        column - (root @ (Z @ (column * quadratic.curvature))) @ root @ Z
        for column in (position, np.maximum(position, 0) ** 2)
    )
    if (length := quadratic.curvature @ line**2) > NEGLIGIBLE * quadratic.curvature.sum():
        square -= line * (quadratic.curvature @ (line * square)) / length
    information = max(float(quadratic.curvature @ square**2), 1e-300)
    bend = np.sign(shift) * (quadratic.slope @ square) / information
    foretold = bend * tail.mean(square)
    return bool(bend * math.sqrt(information) > _CURVED_Z and foretold > _FORETOLD * abs(shift))


def _refit(
    others: MixtureModel, selection: Selection, fit: MixtureFit, column: int
) -> tuple[MixtureFit, float]:
    """Return the other rows' own fit, offering them this column, and their criterion's gain."""
    beta = fit.beta.copy()
    beta[column] = beta[column] or SEED
    refit = selection.fit_from(others, beta)
    sizes = {fit.posterior.size, refit.posterior.size}
    rivals = (MixtureFit(fit.beta, fit.eta, others.counts.mix(fit.eta, size)) for size in sizes)
    before = min(selection.criterion(others, rival) for rival in rivals)
    return refit, before - selection.criterion(others, refit)


def _examine(
    mixture: MixtureModel, selection: Selection, fit: MixtureFit, tail: LeverageTail
) -> Finding | None:
    data, column = mixture.data, tail.direction.column
    if not (away := distance(tail.direction.position, tail.weights, tail.cut)) > _CLUSTER_DISTANCE:
        return None
    bump, is_few = tail.bump, tail.share <= FEW * (1 + NEGLIGIBLE)
    count = data.n * float(data.weights @ tail.rows)
    p_value = special.fdtrc(count, count, max(bump, 0) / _THINNING)
    is_clear = p_value < _SURELY and bump > _CLEAR_BUMP and not is_few
    is_clear &= data.n > data.p or away > _FAR  # among so many columns, some have a bump nearby
    needed = 2 * math.log(data.n * max(data.p, 2))  # for so many cuts along so many columns
    needed = min(needed, _CLEAR_GAIN) if is_clear else needed
    needed += 2 * max(tail.leverage - 1, 0)  # a good tail that decides k dimensions gains about k
    if not (is_clear or tail.score > PROMISING * needed):
        return None
    if is_clear and tail.mean(fit.posterior.regular) < _REJECTED:
        rows = tail.rows & (fit.posterior.regular < _SURELY_REGULAR)
        return Finding(tail.direction, rows, fit, gain=0.0, sign=Sign.BUMP)
    others = mixture.without(tail.rows)
    refit, gain = _refit(others, selection, fit, column)
    if gain <= needed:
        return None
    shift = tail.mean(fit.eta - refit.eta)
    bends = _bends_toward(others, refit, tail, shift)
    before, after = (
        mixture.counts.log_mass(either.eta, refit.posterior.size) for either in (fit, refit)
    )
    rows = tail.rows & ((after - before < _AGREES) | (after < mixture.counts.outlier_log_mass))
    # Most responses being likelier as outliers does as well as a bump.
    outlying = count * tail.mean(after < mixture.counts.outlier_log_mass)
    is_majority = special.betainc(outlying, count - outlying + 1, 0.5) < _SURELY
    are_outlying = is_majority and outlying > _MOSTLY * count
    sign = Sign.OUTLYING if are_outlying else Sign.NONE
    sign = Sign.CURVE if bends else Sign.BUMP if is_few or p_value < _PROBABLY else sign
    return Finding(tail.direction, rows, refit, gain, sign) if rows.any() else None


def find(mixture: MixtureModel, selection: Selection, fit: MixtureFit) -> Finding | None:
    """Return the most harmful cluster; or else a sign of curvature, if there is one."""
    data = mixture.data
    share = float(data.weights @ mixture.kept)
    weights, quadratic = data.weights * mixture.kept / share, quadratic_model(mixture.bound, fit)
    room = (share - (1 - _MOST_SET_ASIDE)) / share + 1e-9
    found = tails(data, fit, quadratic, weights, room, _LEAST_SCORE)
    # Detached tails come first, by their bump; then the others, by their score.
    promising = sorted(found, key=lambda tail: -tail.bump if tail.is_detached else math.inf)
    findings = []
    for tail in promising[:_TRIED]:
        if finding := _examine(mixture, selection, fit, tail):
            if finding.is_cluster and tail.is_detached:  # a gap leaves no doubt about its extent
                return finding
            findings.append(finding)
    return max(findings, key=lambda f: (f.sign, f.gain), default=None)
