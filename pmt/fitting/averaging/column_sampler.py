"""The columns' side of the averaged model: which variables are in, and their slopes.

A variable is one column, or all the dummies of a factor. The likelihood is replaced by its
quadratic expansion at the present slopes, so that the slopes can be integrated out.
`loops.spike_slab` scans the columns.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.linalg import lapack

from pmt._kernels.loops import spike_slab
from pmt._kernels.loops.matrices import positive_inverse
from pmt._kernels.solver import matrix
from pmt.arrays import FloatArray, IntArray
from pmt.fitting.averaging.variables import SampledVariables
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.standardized import Standardized

SLABS = np.geomspace(0.03, 1.5, 14) ** 2  # the slab's variances, in the response's unit
DECAY = 1.5  # the prior probability of k variables falls as (k + 1) to minus this
_MOST = 80  # variables in a model, unless the start has over half as many
_SCANS = 5  # at each expansion
_FORCED_SD, _INTERCEPT_SD = 10.0, 1e6
_MOST_STEPS, _SHARES = 30, 0.4 ** np.arange(25)  # of Newton's method, and of one of its steps
_NEAR = 0.1  # the squared distance from the mode at which it stops, in variances of a slope
_STALE = 0.2  # the Hessian is kept until an entry of its diagonal has changed by this share
_FEW_ROWS = 4  # of the Hessian are computed singly

Derivatives = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


class ColumnSampler:
    """Begins with the variables that `beta` has. `n` is the number of observations."""

    def __init__(
        self,
        data: Standardized,
        variables: SampledVariables,
        beta: FloatArray,
        n: float,
        unit: float,
    ) -> None:
        self.data, self.variables, self.unit = data, variables, unit
        q, singles, factors = len(beta), variables.singles, variables.factors
        chosen = singles[beta[singles] != 0]
        self.most = int(
            min(
                variables.count, max(min(n, data.distinct_rows) / 2, 1), max(_MOST, 2 * len(chosen))
            )
        )
        self.chosen = chosen[np.argsort(-np.abs(beta[chosen]).round(6), kind="stable")[: self.most]]
        self.is_in = [bool(beta[dummies].any()) for dummies in factors]
        self.members = self._members()
        self.slopes = beta[self.members]
        k = np.arange(self.most + len(factors) + 2.0)
        self._odds_by_size = (
            (k + 1) / np.maximum(variables.count - k, 1) * ((k + 1) / (k + 2)) ** DECAY
        )
        self._odds_by_size[self.most :] = 0.0
        self.variances = np.full(q, 0.1 * unit**2)
        self.variances[variables.forced] = (_FORCED_SD * unit) ** 2
        self.variances[0] = (_INTERCEPT_SD * max(unit, abs(beta[0]))) ** 2
        room = len(variables.forced) + sum(map(len, factors)) + self.most + 1
        self._model = spike_slab.Model(
            members=np.zeros(room, int),
            size=np.zeros(1, int),
            places=np.zeros(q, int),
            slopes=np.zeros(room),
            covariance=np.zeros((room, room)),
            regressions=np.zeros((room, q)),
            scores=np.zeros(q),
            information=np.zeros(q),
        )
        odds = np.zeros(q)
        odds[singles] = data.inverse_factors[singles]
        self._prior = spike_slab.Prior(singles, odds, np.zeros(room + 1), self.variances)
        rows = np.zeros((min(q, room + 3 * self.most) + 1, q))
        self._hessian = spike_slab.Hessian(
            data.matrix, np.zeros(len(data.y)), rows, np.full(q, -1), np.zeros(1, int)
        )
        self._sums, self._diagonal = np.zeros((2, q)), np.zeros(q)

    def _factors_in(self) -> list[IntArray]:
        return list(itertools.compress(self.variables.factors, self.is_in))

    def _members(self) -> IntArray:
        return np.concatenate([self.variables.forced, *self._factors_in(), self.chosen])

    def _level_precision(self, dummies: IntArray) -> FloatArray:
        """Return the prior precision of a factor's slopes, if each level has variance 1."""
        scale = self.data.inverse_scale[dummies]
        return (np.eye(len(dummies)) - 1 / (len(dummies) + 1)) * np.outer(scale, scale)

    def _precision(self, members: IntArray) -> FloatArray:
        precision, first = np.diag(1 / self.variances[members]), len(self.variables.forced)
        for dummies in self._factors_in():
            block = slice(first, first := first + len(dummies))
            precision[block, block] = self._level_precision(dummies) / self.variances[dummies[0]]
        return precision

    def eta(self, slopes: FloatArray) -> FloatArray:
        """Return the linear predictor, if the members have these slopes."""
        eta = self.data.offset.copy()
        matrix.accumulate(self.data.matrix, self.members, len(slopes), slopes, eta)
        return eta

    def climb(self, derivatives: Derivatives) -> tuple[FloatArray, FloatArray]:
        """Go near the mode of the members' slopes. Return the rows' score and curvature there."""
        Z, precision = self.data.X[self.members], self._precision(self.members)
        eta = self.eta(self.slopes)
        score, curvature = derivatives(eta)
        for _ in range(_MOST_STEPS):
            gradient = Z @ score - precision @ self.slopes
            step = positive_inverse(sparse_columns.gram(Z, curvature) + precision) @ gradient
            if (rise := gradient @ step) < _NEAR * len(step):
                break
            change, start = step @ Z, self.slopes
            for share in _SHARES:  # the posterior is concave, so its slope shows an overshoot
                self.slopes = start + share * step
                score, curvature = derivatives(eta + share * change)
                if change @ score - step @ precision @ self.slopes > -rise / 2:
                    break
            eta = eta + share * change
        return score, curvature

    def _expand(self, score: FloatArray, curvature: FloatArray) -> None:
        if isinstance(X := self.data.X, np.ndarray):
            spike_slab.column_sums(X, score, curvature, self._sums)
        else:
            self._sums[:] = X @ score, sparse_columns.squares(X, curvature)
        if (np.abs(self._sums[1] - self._diagonal) > _STALE * self._diagonal).any():
            hessian, self._diagonal = self._hessian, self._sums[1].copy()
            hessian.curvature[:], hessian.seats[:], hessian.taken[0] = curvature, -1, 0
        self._sums[1] = self._diagonal

    def _keep_rows(self, which: IntArray) -> None:
        """Compute together those of these rows of the Hessian that are not kept."""
        hessian, X = self._hessian, self.data.X
        if len(missing := which[hessian.seats[which] < 0]) <= _FEW_ROWS:
            return
        if hessian.taken[0] + len(missing) >= len(hessian.rows):
            hessian.seats[:], hessian.taken[0], missing = -1, 0, which
        hessian.seats[missing] = seats = hessian.taken[0] + np.arange(len(missing))
        hessian.rows[seats] = sparse_columns.cross(X[missing], X, hessian.curvature)
        hessian.taken[0] += len(missing)

    def _draw_factors(self, rng: np.random.Generator, inclusion: FloatArray) -> None:
        """Let each factor come or go. The expansion moves to slopes of 0."""
        every = np.concatenate([self.variables.forced, *self.variables.factors, self.chosen])
        self._keep_rows(every)
        H = np.array([spike_slab.hessian_row(self._hessian, j).copy() for j in every])
        places = np.zeros(len(inclusion), int)
        places[every] = np.arange(len(every))
        self._sums[0] += self.slopes @ H[places[self.members]]

        def log_evidence() -> float:
            members = self._members()
            precision, score = self._precision(members), self._sums[0, members]
            whole = H[np.ix_(places[members], members)] + precision
            volume = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(whole)[1]
            return float(score @ positive_inverse(whole) @ score + volume) / 2

        now = log_evidence()
        for number, dummies in enumerate(self.variables.factors):
            was_in = self.is_in[number]
            self.is_in[number] = not was_in
            other, others = log_evidence(), len(self.chosen) + sum(self.is_in) - (not was_in)
            odds = self._odds_by_size[others] * self.data.inverse_factors[dummies[0]]
            gain = (now - other if was_in else other - now) + math.log(odds + 1e-300)
            inclusion[dummies] = special.expit(gain) * (odds > 0)
            self.is_in[number] = bool(rng.random() < inclusion[dummies[0]])
            now = now if self.is_in[number] == was_in else other
        self.members = self._members()
        self.slopes = np.zeros(len(self.members))

    def _slab(self, rng: np.random.Generator, count: int, squares: float) -> float:
        """Draw the variance of so many slopes, given the sum of their squares."""
        grid = SLABS * self.unit**2
        scores = count * np.log(grid) + squares / grid
        return float(grid[(rng.gumbel(size=len(grid)) - scores / 2).argmax()])

    def _draw_variances(self, rng: np.random.Generator, beta: FloatArray) -> None:
        """The single columns share one, and each factor has its own."""
        slopes = beta[self.chosen]
        self.variances[self.variables.singles] = self._slab(
            rng, len(slopes), float(slopes @ slopes)
        )
        for dummies, is_in in zip(self.variables.factors, self.is_in, strict=True):
            squares = beta[dummies] @ self._level_precision(dummies) @ beta[dummies]
            self.variances[dummies] = self._slab(rng, is_in * len(dummies), float(squares))

    def step(
        self, rng: np.random.Generator, score: FloatArray, curvature: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Expand the likelihood, whose derivatives these are, and scan it several times.

        Return each scan's mean of the coefficients, a draw around each, and each column's
        probability of being in.
        """
        model, prior, variables = self._model, self._prior, self.variables
        inclusion = np.zeros(len(self.variances))
        self._expand(score, curvature)
        if variables.factors:
            self._draw_factors(rng, inclusion)
        inclusion[variables.forced] = 1.0
        k, fixed = len(self.members), len(self.members) - len(self.chosen)
        self._keep_rows(self.members)
        model.members[:k], model.slopes[:k] = self.members, self.slopes
        spike_slab.begin(model, self._hessian, self._sums, self._precision(self.members))
        prior.odds_by_size[fixed:][: self.most + 1] = self._odds_by_size[sum(self.is_in) :][
            : self.most + 1
        ]
        inclusion *= _SCANS
        uniforms = rng.random((_SCANS, len(variables.singles) + 2 * spike_slab.EXCHANGES))
        means = spike_slab.scan(model, self._hessian, prior, uniforms, inclusion)
        k = model.size[0]
        self.members, self.slopes = model.members[:k].copy(), model.slopes[:k].copy()
        self.chosen, covariance = self.members[fixed:], model.covariance[:k, :k]
        root, failed = lapack.dpotrf(covariance)
        root = np.diag(np.sqrt(np.abs(covariance.diagonal()))) if failed else root
        draws = means.copy()
        draws[:, self.members] += rng.standard_normal((_SCANS, k)) @ root
        if variables.count:
            self._draw_variances(rng, draws[-1])
        return means, draws, inclusion / _SCANS
