"""The sweeps of the averaged model's sampler.

Each move of the coefficients would be exact if the log-likelihood were the quadratic guide of
`spike_slab`. A Metropolis step on the *misfit*, the true log-likelihood less the guide, makes it
exact for the true one. So the guide decides only how fast the chain mixes.
"""

import math
from dataclasses import dataclass

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import IndexTable, Indices, Table, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.compiling.records import Struct
from pmt._kernels.loops import row_model
from pmt._kernels.loops.matrices import cholesky
from pmt._kernels.loops.random_numbers import accepts, normal, uniform
from pmt._kernels.loops.row_model import BINOMIAL, DISPERSION, Rows
from pmt._kernels.loops.special import log
from pmt._kernels.loops.spike_slab import (
    Model,
    begin,
    flip,
    hessian_row,
    log_bayes_factor,
    precision_of,
    shear,
    slope_of,
)
from pmt._kernels.loops.vectors import assign, copied, indices, inner, vector
from pmt._kernels.solver import matrix
from pmt._kernels.solver.loss import exp

FIXED, SINGLES, FIRST_FACTOR = range(3)  # the slabs: of forced columns, single ones, each factor
SCANS = 3  # of the single columns in each sweep
_EXCHANGES = 4  # members that are offered a replacement in each scan
# A member is asked to leave if its log odds are below the first, and else with the second chance.
_DOUBTFUL, _RARELY = 6.0, 0.05
_ACCEPTED = 0.4  # the share of the slopes' moves at which their length is tuned


@dataclass(eq=False)
class Variables(Struct):
    """What may come and go, in the order in which it is visited, and with what prior."""

    singles: Indices
    dummies: Indices  # of all factors, one after another
    starts: Indices  # (factors + 1,): where each factor's begin
    pairs: IndexTable  # (pairs, 2): of single columns that are much alike
    shared: Vector  # (pairs,): their entries of the guide's Hessian
    log_odds: Vector  # (q,): each column's own share of its prior log odds
    log_odds_by_count: Vector  # of one more variable, for each number of them
    slab_grid: Vector  # the variances that a slab can have, all equally probable


@dataclass(eq=False)
class Chain(Struct):
    """The state of the sampler."""

    rows: Rows
    model: Model
    variables: Variables
    offset: Vector
    rng: Indices
    parameters: Vector  # of the rows
    beta: Vector  # (q,)
    eta: Vector
    count: int  # of the variables that are in
    least_variance: float = 0.0  # beside the dispersion, in a row's variance on the scale of eta
    angle: float = 1.0  # the longest turn of the slopes
    misfit: float = 0.0


@routine_entry
def _misfit(chain: Chain, eta: Vector) -> float:
    guide, total = chain.model.guide, 0.0
    centre, score, curvature = guide.centre, guide.score, guide.curvature
    for i in range(len(eta)):
        distance = eta[i] - centre[i]
        total += distance * (score[i] - 0.5 * curvature[i] * distance)
    return row_model.log_likelihood(chain.rows, chain.parameters, eta) - guide.scale * total


@routine_entry
def _offer(chain: Chain, beta: Vector, log_ratio: float, effect: float) -> tuple[bool, float]:
    """Move to `beta` by Metropolis's rule, given the log ratio apart from the misfit.

    The misfit is divided by the design `effect`, as the guide's part of that ratio was. Return
    whether the move was taken, and the probability of that.
    """
    eta, changed, steps, count = copied(chain.eta), indices(len(beta)), vector(len(beta)), 0
    old = chain.beta
    for j in range(len(beta)):
        if beta[j] != old[j]:
            changed[count], steps[count] = j, beta[j] - old[j]
            count += 1
    matrix.accumulate(chain.model.guide.X, changed, count, steps, eta)
    misfit = _misfit(chain, eta)
    log_ratio += (misfit - chain.misfit) / effect
    if not accepts(chain.rng, log_ratio):
        return False, math.exp(log_ratio) if log_ratio < 0.0 else 0.0
    assign(chain.beta, beta)
    assign(chain.eta, eta)
    chain.misfit = misfit
    return True, math.exp(min(log_ratio, 0.0))


@routine_entry
def _propose_flips(chain: Chain, columns: Indices) -> tuple[Vector, float]:
    """Return coefficients with these columns flipped, and the guide's log Bayes factor for that.

    The model is left with all but the last flipped, for `_settle_flips`.
    """
    model, beta, evidence = chain.model, copied(chain.beta), 0.0
    for turn in range(len(columns)):
        j = columns[turn]
        mean, variance = slope_of(model, j)
        factor, is_in = log_bayes_factor(model.slabs, j, mean, variance), model.places[j] >= 0
        evidence += -factor if is_in else factor
        shear(model, j, 0.0 if is_in else mean + math.sqrt(variance) * normal(chain.rng), beta)
        if turn < len(columns) - 1:
            flip(model, j)
    return beta, evidence


@routine_entry
def _settle_flips(chain: Chain, columns: Indices, is_taken: bool) -> None:
    if is_taken:
        flip(chain.model, columns[len(columns) - 1])
    else:
        for turn in range(len(columns) - 2, -1, -1):
            flip(chain.model, columns[turn])


@routine
def _prior_log_odds(chain: Chain, columns: Indices, variables: int) -> float:
    """Return the prior log odds for the first `variables` of these columns, beside the others."""
    known, total = chain.variables, 0.0
    others = chain.count - variables * (chain.model.places[columns[0]] >= 0)
    for v in range(variables):
        total += known.log_odds[columns[v]] + known.log_odds_by_count[others + v]
    return total


@routine
def _log_chance(log_odds: float, is_in: bool) -> float:
    """Return the log of the chance with which a flip is tried, given the guide's odds for in."""
    if is_in:
        return 0.0 if log_odds < _DOUBTFUL else math.log(_RARELY)
    return min(log_odds, 0.0)


@routine_entry
def _try_flip(chain: Chain, columns: Indices, variables: int, is_chance: bool) -> float:
    """Offer to flip columns that are all in or all out. They are so many `variables`.

    `is_chance` says that the offer is made with `_log_chance`, and not always. Return what the
    guide's probability of being in must be corrected by. Its mean is then the true probability,
    since as much flows in as flows out.
    """
    is_in, prior = chain.model.places[columns[0]] >= 0, _prior_log_odds(chain, columns, variables)
    sign = -1.0 if is_in else 1.0
    beta, evidence = _propose_flips(chain, columns)
    log_odds = prior + sign * evidence
    log_ratio = sign * log_odds
    if is_chance:
        log_ratio += _log_chance(log_odds, not is_in) - _log_chance(log_odds, is_in)
    is_taken, chance = _offer(chain, beta, log_ratio, chain.model.slabs.design_effects[columns[0]])
    _settle_flips(chain, columns, is_taken)
    chain.count += int(sign) * variables * is_taken
    correction = sign * (chance - math.exp(min(log_ratio, 0.0))) / (1.0 + exp(-abs(log_odds)))
    return correction if is_chance else correction + 1.0 / (1.0 + exp(-log_odds))


@routine
def _scan(chain: Chain, inclusion: Vector) -> None:
    """Let each single column come or go in turn. Add its probability of being in to `inclusion`."""
    model, singles = chain.model, chain.variables.singles
    own, by_count = chain.variables.log_odds, chain.variables.log_odds_by_count
    places, scores, information = model.places, model.scores, model.information
    slab, effects = model.slabs.variances[SINGLES], model.slabs.design_effects
    for turn in range(len(singles)):
        j = singles[turn]
        is_in = places[j] >= 0
        log_odds = own[j] + by_count[chain.count - is_in]
        if is_in:
            mean, variance = slope_of(model, j)
            log_odds += log_bayes_factor(model.slabs, j, mean, variance)
        else:  # the same, written out for speed
            precision = max(information[j], 0.0) / effects[j] + 1.0 / slab
            log_odds += 0.5 * ((scores[j] / effects[j]) ** 2 / precision - log(precision * slab))
        odds = exp(log_odds)
        inclusion[j] += odds / (1.0 + odds) if log_odds > -math.inf else 0.0
        if uniform(chain.rng) < (math.exp(_log_chance(log_odds, True)) if is_in else odds):
            inclusion[j] += _try_flip(chain, singles[turn : turn + 1], 1, True)


@routine
def _exchange(chain: Chain) -> None:
    """Offer to replace a member by a column that the guide draws from all that are out."""
    model, known = chain.model, chain.variables
    j = model.members[int(uniform(chain.rng) * model.size)]
    if model.slabs.of_column[j] != SINGLES:
        return
    places, own, effects = model.places, known.log_odds, model.slabs.design_effects
    a, slab = places[j], model.slabs.variances[SINGLES]
    regression, v, slope = model.regressions[a], model.covariance[a, a], model.means[a]
    scores, information, weights = model.scores, model.information, vector(len(places))
    stays = own[j] + log_bayes_factor(model.slabs, j, slope, v)
    for i in range(len(places)):
        left = max(information[i] + regression[i] * regression[i] / v, 0.0)
        precision = left / effects[i] + 1.0 / slab
        score = (scores[i] + regression[i] * slope / v) / effects[i]
        weight = exp(own[i] + 0.5 * score * score / precision - stays) / math.sqrt(precision * slab)
        weights[i] = weight if places[i] < 0 else 0.0
    total = 1.0
    for i in known.singles:
        total += weights[i]
    left, columns = uniform(chain.rng) * total - 1.0, indices(2)
    for i in known.singles:
        if left > 0.0 and left <= weights[i]:
            columns[0], columns[1] = j, i
            beta, _ = _propose_flips(chain, columns)
            _settle_flips(chain, columns, _offer(chain, beta, 0.0, max(effects[j], effects[i]))[0])
        left -= weights[i]


@routine
def _evidence_for_pair(model: Model, j: int, i: int, shared: float) -> float:
    """Return the guide's log Bayes factor for two columns that are both in, or both out."""
    mean, variance = slope_of(model, j)
    a, b, V = model.places[j], model.places[i], model.covariance
    if a >= 0:
        other = V[b, b] - V[a, b] * V[a, b] / variance
        others_mean = model.means[b] - V[a, b] / variance * mean
    else:
        shared *= model.guide.scale
        for c in range(model.size):
            row = hessian_row(model.guide, model.members[c])
            shared -= model.guide.scale * row[j] * model.regressions[c, i]
        other = 1.0 / precision_of(model, i, model.information[i] - shared * shared * variance)
        others_mean = (model.scores[i] - shared * mean) * other
    first = log_bayes_factor(model.slabs, j, mean, variance)
    return first + log_bayes_factor(model.slabs, i, others_mean, other)


@routine
def _flip_pairs(chain: Chain) -> None:
    """Let two columns come or go together, since their difference may be all that matters."""
    model, known = chain.model, chain.variables
    for number in range(len(known.pairs)):
        pair = known.pairs[number]
        is_in = model.places[pair[0]] >= 0
        if is_in == (model.places[pair[1]] >= 0):
            log_odds = _evidence_for_pair(model, pair[0], pair[1], known.shared[number])
            if accepts(chain.rng, _log_chance(log_odds + _prior_log_odds(chain, pair, 2), is_in)):
                _try_flip(chain, pair, 2, True)


@routine
def _flip_factors(chain: Chain, inclusion: Vector) -> None:
    known = chain.variables
    for number in range(len(known.starts) - 1):
        dummies = known.dummies[known.starts[number] : known.starts[number + 1]]
        if _prior_log_odds(chain, dummies, 1) > -math.inf:
            probability = _try_flip(chain, dummies, 1, False)
            for j in dummies:
                inclusion[j] += probability


@routine
def _turn_slopes(chain: Chain, tunes: bool) -> None:
    """Turn the slopes about their mean toward a new draw from the guide (Neal, 1998)."""
    model, beta, k = chain.model, copied(chain.beta), chain.model.size
    root, noise, angle = cholesky(model.covariance, k), vector(k), uniform(chain.rng) * chain.angle
    kept, new = math.cos(angle), math.sin(angle)
    for a in range(k):
        noise[a], j, mean = normal(chain.rng), model.members[a], model.means[a]
        beta[j] = mean + kept * (beta[j] - mean) + new * inner(root[a, : a + 1], noise)
    chance = _offer(chain, beta, 0.0, 1.0)[1]
    if tunes:
        chain.angle = min(chain.angle * math.exp(chance - _ACCEPTED), math.pi)


@routine_entry
def _squares(chain: Chain) -> tuple[Vector, Vector]:
    """Return each slab's number of members, and their prior's quadratic form at variance 1."""
    slabs, count = chain.model.slabs, len(chain.model.slabs.variances)
    sizes, squares, sums = vector(count), vector(count), vector(count)
    for j in chain.model.members[: chain.model.size]:
        slab, tie, slope = slabs.of_column[j], slabs.ties[j], chain.beta[j]
        sizes[slab] += 1.0
        squares[slab] += (slabs.precisions[j] + tie * tie) * slope * slope
        sums[slab] += tie * slope
    for slab in range(count):
        squares[slab] -= sums[slab] * sums[slab]
    return sizes, squares


@routine
def _draw_slabs(chain: Chain) -> None:
    """Draw each slab's variance from its grid, by adding Gumbel noise to the log probabilities."""
    (sizes, squares), variances = _squares(chain), chain.model.slabs.variances
    for slab in range(SINGLES, len(sizes)):
        best = -math.inf
        for variance in chain.variables.slab_grid:
            score = -0.5 * (sizes[slab] * math.log(variance) + squares[slab] / variance)
            score -= math.log(-math.log(uniform(chain.rng)))
            if score > best:
                best, variances[slab] = score, variance


@routine
def _stretch(chain: Chain, now: float) -> None:
    """Offer to multiply all coefficients by one factor. `now` is the log-likelihood.

    Near separation the posterior has a long tail in that direction, which no quadratic follows.
    """
    step, squares = row_model.step_length(chain.rows, chain.rng), _squares(chain)[1]
    factor, eta, log_ratio = math.exp(step), copied(chain.offset), chain.model.size * step
    for slab in range(len(squares)):
        log_ratio -= 0.5 * (factor**2 - 1.0) * squares[slab] / chain.model.slabs.variances[slab]
    for i in range(len(eta)):
        eta[i] += factor * (chain.eta[i] - eta[i])
    log_ratio += row_model.log_likelihood(chain.rows, chain.parameters, eta) - now
    if accepts(chain.rng, log_ratio):
        assign(chain.eta, eta)
        for j in chain.model.members[: chain.model.size]:
            chain.beta[j] *= factor


@routine
def _idle_tests(chain: Chain) -> float:
    model, total, count = chain.model, 0.0, 0
    for j in chain.variables.singles:
        if model.places[j] < 0:
            variance = max(model.information[j], 1e-6 * model.guide.scale * model.guide.diagonal[j])
            total += model.scores[j] ** 2 / (variance * model.slabs.design_effects[j] + 1e-300)
            count += 1
    return total / max(count, 1)


@routine_entry
def sweep(chain: Chain, tunes: bool, records: Table, row_sums: Table) -> float:
    """Draw everything once, and the single columns `SCANS` times.

    `records` (2, q) gets the mean of the coefficients and each column's probability of being in,
    and `row_sums` what `add_row_sums` adds. While it `tunes` its steps, the chain is not exact.
    Return the mean square of the score tests of the single columns that are out.
    """
    model, means, inclusion = chain.model, records[0], records[1]
    shift, now = row_model.draw_rows(chain.rows, chain.parameters, chain.eta, chain.rng)
    chain.beta[0] += shift
    if chain.rows.family == BINOMIAL:
        _stretch(chain, now)
    _draw_slabs(chain)
    least = chain.least_variance
    model.guide.scale = (least + model.guide.dispersion) / (least + chain.parameters[DISPERSION])
    begin(model, chain.beta)
    chain.misfit = _misfit(chain, chain.eta)
    _flip_pairs(chain)
    for _ in range(SCANS):
        _scan(chain, inclusion)
        for _ in range(min(_EXCHANGES, chain.count)):
            _exchange(chain)
        _turn_slopes(chain, tunes)
        for j in model.members[: model.size]:
            means[j] += chain.beta[j] / SCANS
    for j in chain.variables.singles:
        inclusion[j] /= SCANS
    _flip_factors(chain, inclusion)
    row_model.add_row_sums(chain.rows, chain.parameters, chain.eta, row_sums)
    return _idle_tests(chain)
