"""Which distribution do the counts need? Extra zeros, a size that varies, outliers at all?

An outlier is only what nothing simpler explains. So a stepwise search lets each part of
`objective.extended_counts` come and go, under one criterion: minus twice the log-likelihood, plus a
price for each coefficient.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from pmt._kernels.loops.em import POISSON, PROMISING, SETTLED, MixtureFit
from pmt._kernels.loops.extended_rows import MEAN, OUTLIER, PARTS, SIZE, ZERO
from pmt._kernels.loops.mixture import MOST_OUTLIERS, MOST_STEPS, WIDEST_ETA
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.counts.em import MixtureModel
from pmt.fitting.counts.extended_fit import ExtendedFit, Form, maximise
from pmt.fitting.counts.selection import ROUNDS, Selection
from pmt.fitting.inputs import memory
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.starts.monotone import discrete_columns

_NUMBERS_PER_ROW = 270  # that the fits of one search hold together, at most
_NONE, _INTERCEPT = np.zeros(0, int), np.zeros(1, int)
_FIRST_SHARE = 0.05  # of extra zeros or of outliers, when that part is added; and 1 / size

Move = tuple[Form, FloatArray]  # with its starting coefficients, a row for each part


def _with(form: Form, part: int, part_columns: IntArray) -> Form:
    return (*form[:part], part_columns, *form[part + 1 :])


def _union(*parts: IntArray) -> IntArray:
    return np.array(sorted({j for part in parts for j in part.tolist()}))


def _shared(form: Form) -> IntArray:
    """Return the columns of the zeros and the size, with the intercept. They are in the mean too.

    What moves the zeros moves the mean. And a size must not stand in for a missing effect.
    """
    return _union(_INTERCEPT, form[ZERO], form[SIZE])


def _key(form: Form) -> tuple[bytes, ...]:
    return tuple(part_columns.tobytes() for part_columns in form)


def _zero_probabilities(eta: FloatArray, size: float) -> FloatArray:
    """Return the probability of a zero in each row, without a zero part."""
    mu = np.exp(np.minimum(eta, WIDEST_ETA))
    return np.exp(-mu if size == POISSON else -size * np.log1p(mu / size))


class DistributionSearch:
    """Searches on the rows that `mixture` keeps. Unless `zeros` are data, extra ones are errors."""

    def __init__(self, mixture: MixtureModel, selection: Selection, *, zeros: bool) -> None:
        self.mixture, self.data, self.selection = mixture, mixture.data, selection
        self.counts = mixture.counts  # until `_on_regular_rows` reweights them
        self.zeros_are_data = zeros
        self.has_zeros = bool(self.frequencies @ (self.data.y == 0))
        self.fixed_size = mixture.size if isinstance(mixture.size, float) else None
        self._terms = 1  # of the mean, in the fit that the search began from
        self.price = 2 * mixture.price  # of a part: BIC's
        self.column_price = self.price + 2 * math.log(max(self.data.p, 1))

    @property
    def frequencies(self) -> FloatArray:
        """The number of copies of each row."""
        return self.counts.weights

    def criterion(self, fit: ExtendedFit) -> float:
        """Lower is better. A fit whose outliers are no clear minority is no candidate.

        Outliers cost two parts' price: for their share, and for where g begins. In a small sample
        the mean's terms can hug some rows and leave the rest outside, so a wider distribution gets
        back what Laplace's approximation says that it saves on each term (Cox and Reid, 1987).
        """
        if fit.rows.share[0] > MOST_OUTLIERS * (1 + _FIRST_SHARE):
            return math.inf
        form = fit.form
        only_in_mean = {*form[MEAN].tolist()} - {*_shared(form).tolist()}
        price = self.selection.costs[np.count_nonzero(self.selection.optional[list(only_in_mean)])]
        price += sum(
            self.price * len(part[:1]) + self.column_price * len(part[1:]) for part in form[1:]
        )
        price += self.price * len(form[OUTLIER])
        return float(price - 2 * fit.value - self._terms * fit.looseness)

    def _fit(
        self, move: Move, g: FloatArray, gain: float = SETTLED, steps: int = MOST_STEPS
    ) -> ExtendedFit:
        """`g` is the log mass of each row as an outlier."""
        size = self.fixed_size or POISSON
        return maximise(self.data, self.counts, *move, g=g, size=size, gain=gain, max_iter=steps)

    def polish(self, fit: ExtendedFit, *, gain: float, steps: int) -> ExtendedFit:
        """Go on until a step promises less than this `gain`."""
        return self._fit((fit.form, fit.coefficients(len(self.data.X))), fit.g, gain, steps)

    def _narrowed(self, is_aside: Mask) -> FloatArray:
        """Return a g that is mostly flat from half the smallest outlier up.

        The flat g spends most of its mass where no outlier could be seen, and a long tail then
        beats it unfairly.
        """
        y, flat = self.data.y, self.mixture.counts.outlier_log_mass
        if not (is_aside := is_aside & (self.frequencies > 0) & (y >= self.has_zeros)).any():
            return flat
        low, span = math.floor(y[is_aside].min() / 2), self.mixture.counts.span
        above = np.where(y >= low, flat + math.log(span / (span - math.log1p(low))), -np.inf)
        return np.logaddexp(above + math.log1p(-_FIRST_SHARE), flat + math.log(_FIRST_SHARE))

    def _as_move(self, fit: MixtureFit) -> Move:
        size, share = fit.posterior.size, fit.posterior.share
        has_size = size < POISSON and self.fixed_size is None
        start = np.zeros((len(PARTS), len(fit.beta)))
        start[MEAN] = fit.beta
        start[SIZE, 0] = math.log(size) if has_size else 0.0
        start[OUTLIER, 0] = special.logit(share or _FIRST_SHARE)
        mean = _union(_INTERCEPT, np.flatnonzero((fit.beta != 0) | self.selection.forced))
        return (mean, _NONE, _INTERCEPT[: int(has_size)], _INTERCEPT[: int(share > 0)]), start

    def _with_zeros(self, form: Form, start: FloatArray) -> Move:
        """Add the zero part, at the share of zeros that the counts leave unexplained."""
        size = math.exp(start[SIZE, 0]) if len(form[SIZE]) else self.fixed_size or POISSON
        of_zero, start = _zero_probabilities(self.data.eta(start[MEAN]), size), start.copy()
        extra_zeros = self.frequencies @ ((self.data.y == 0) - of_zero)
        psi = np.clip(
            extra_zeros / max(self.frequencies @ (1 - of_zero), 1), _FIRST_SHARE, 1 - _FIRST_SHARE
        )
        start[ZERO, 0] = special.logit(psi)
        start[MEAN, 0] += math.log1p(-psi)
        return _with(form, ZERO, _INTERCEPT), start

    def _with_size(self, form: Form, start: FloatArray) -> Move:
        if len(form[SIZE]) or self.fixed_size:
            return form, start
        start = start.copy()
        start[SIZE, 0] = -math.log(_FIRST_SHARE)
        return _with(form, SIZE, _INTERCEPT), start

    def _best_column(self, fit: ExtendedFit, part: int) -> IntArray | None:
        """Return the column that a score test would add to a part, if it is promising.

        For the zeros, the count part's mean is held, so a column brings its effect on nu along.
        The size varies only between groups: along a quantity, it could hug a cluster.
        """
        rows, X = fit.rows, self.data.X
        score = rows.scores[part] - (rows.psi * rows.scores[MEAN] if part == ZERO else 0)
        variance, present = self.frequencies * score**2, sparse_columns.dense(X[fit.form[part]])
        shared, whole = X @ (present * variance).T, sparse_columns.squares(X, variance)
        left = whole - np.sum(
            shared @ np.linalg.pinv(sparse_columns.gram(present, variance)) * shared, axis=1
        )
        tests = (X @ (self.frequencies * score)) ** 2 / np.where(left > 1e-9 * whole, left, np.inf)
        tests *= discrete_columns(self.data) if part == SIZE else 1
        return tests.argmax(keepdims=True) if tests.max() > PROMISING * self.column_price else None

    def _moves(self, fit: ExtendedFit, parts: tuple[int, ...]) -> Iterator[Move]:
        """Yield the forms next to a fit's, with a part more or less, or a column of `parts`."""
        form, start = fit.form, fit.coefficients(len(self.data.X))
        if len(form[OUTLIER]):  # a longer tail may take their place
            yield self._with_size(_with(form, OUTLIER, _NONE), start)
        elif self.mixture.robust and (len(form[ZERO]) or len(form[SIZE]) > 1):  # else EM has looked
            start[OUTLIER, 0] = special.logit(_FIRST_SHARE)
            yield _with(form, OUTLIER, _INTERCEPT), start
        if len(form[ZERO]):
            yield self._with_size(form, start)
            if len(form[SIZE]) == 1 and self.mixture.size is None:
                yield _with(form, SIZE, _NONE), start
        elif self.has_zeros:
            yield self._with_zeros(form, start)
        for part in parts:
            may_vary = part == SIZE or self.zeros_are_data
            if (
                len(present := form[part])
                and may_vary
                and (j := self._best_column(fit, part)) is not None
            ):
                mean = _union(form[MEAN], j)
                yield _with(_with(form, MEAN, mean), part, _union(present, j)), start
            if len(present) > 1:
                place = fit.place(part)
                tests = (fit.theta[place] ** 2 / fit.covariance.diagonal()[place])[1:]
                if PROMISING * tests.min() < self.column_price:
                    yield _with(form, part, np.delete(present, 1 + tests.argmin())), start
            elif len(present) and part == ZERO:
                yield _with(form, ZERO, _NONE), start

    def count_part(self, fit: ExtendedFit) -> tuple[MixtureModel, MixtureFit]:
        """Return the weighted likelihood in nu that is left if the other parts are held."""
        rows, coefficients = fit.rows, fit.coefficients(len(self.data.X))
        size, weights = float(rows.size[0]), self.frequencies * rows.counted
        factors = self.data.factors.copy()
        factors[_shared(fit.form)] = 0.0
        offset = self.data.offset - np.log(np.maximum(1 - rows.psi, 1e-300))
        mixture = self.mixture.plain(self.data.with_model(offset, factors), size, weights)
        return mixture, mixture.at(coefficients[MEAN])

    def _climb(self, fit: ExtendedFit) -> ExtendedFit:
        """Take the best move while one pays.

        The size may vary only once the zeros are settled, or it would stand in for them.
        """
        seen = {_key(fit.form)}
        for parts in ((ZERO,), (ZERO, SIZE)):
            before = None
            while fit is not before:
                moves = {_key(move[0]): move for move in self._moves(fit, parts)}
                found = [self._fit(move, fit.g) for key, move in moves.items() if key not in seen]
                seen.update(moves)
                before, fit = fit, min([fit, *found], key=self.criterion)
        return fit

    def _reselected(self, fit: ExtendedFit) -> ExtendedFit:
        """Select the mean's columns again, with the other parts held."""
        for _ in range(ROUNDS):
            if (beta := self.selection.better_support(*self.count_part(fit), afresh=False)) is None:
                break
            start = fit.coefficients(len(beta))
            start[MEAN] = beta
            mean = _union(_shared(fit.form), np.flatnonzero(beta))
            other = self._fit((_with(fit.form, MEAN, mean), start), fit.g)
            if self.criterion(other) >= self.criterion(fit):
                break
            fit = other
        return fit

    def is_worthwhile(self, fit: MixtureFit) -> bool:
        """Plain Poisson counts with no more zeros than expected need no search.

        Nor do tall data, if a search on some of their rows finds nothing and no count is set aside
        among zeros.
        """
        of_zero = _zero_probabilities(fit.eta, fit.posterior.size)
        extra_zeros = self.frequencies @ ((self.data.y == 0) - of_zero)
        if fit.posterior.is_plain and extra_zeros <= math.sqrt(
            self.frequencies @ (of_zero * (1 - of_zero))
        ):
            return False
        if self.data.subsample is self.data or (of_zero[fit.posterior.regular < 0.5] > 0.5).any():
            return True
        some = MixtureModel(self.data.subsample, self.mixture.size, self.mixture.robust)
        trial = DistributionSearch(some, self.selection, zeros=self.zeros_are_data)
        return trial.run(some.at(fit.beta, fit.posterior.size), []) is not None

    def may_be_ruled_by_zeros(self, fit: MixtureFit) -> bool:
        """Tell whether there are counts where the fit expects mostly zeros."""
        is_count = (self.data.y > 0) & (self.frequencies > 0)
        expects_zeros = _zero_probabilities(fit.eta, fit.posterior.size)[is_count] > 0.5
        return self.has_zeros and self.zeros_are_data and bool(expects_zeros.any())

    def run(self, fit: MixtureFit, positive: list[MixtureFit]) -> ExtendedFit | None:
        """Return the best fit, unless that is the simple mixture's.

        The search starts from that fit; from the same without outliers; and from any fit to the
        `positive` counts, with a zero part.
        """
        memory.require(
            _NUMBERS_PER_ROW * self.data.n_rows, "The search for extra zeros and long tails"
        )
        self._terms, simple = int(np.count_nonzero(fit.beta)), self._as_move(fit)
        starts = [self._fit(simple, g := self._narrowed(fit.posterior.regular < 0.5))]
        if fit.posterior.share > 0:
            plain = self._fit(self._with_size(_with(simple[0], OUTLIER, _NONE), simple[1]), g)
            starts.append(self._reselected(plain))  # some columns only served to hug a few rows
        for other in positive:
            judged = self.mixture.counts.mix(self.data.eta(other.beta), other.posterior.size)
            g = self._narrowed(judged.regular < 0.5)
            starts.append(self._fit(self._with_zeros(*self._as_move(other)), g))
        best = min(map(self._climb, starts), key=self.criterion)
        if _key(best.form) == _key(simple[0]):
            return None
        if (wider := self._reselected(best)) is not best:  # the zeros may have hidden columns
            best = self._climb(wider)
        has_errors = len(best.form[ZERO]) and not self.zeros_are_data
        return self._on_regular_rows(best) if has_errors or len(best.form[SIZE]) > 1 else best

    def _on_regular_rows(self, fit: ExtendedFit) -> ExtendedFit:
        """Refit with one size, and without extra zeros that are errors. They only judged the rows.

        Weights from a varying size would let a wrong mean ignore the rows that it misses.
        """
        rows, zero = fit.rows, fit.form[ZERO] if self.zeros_are_data else _NONE
        belongs = rows.counted + self.zeros_are_data * rows.extra_zero
        self.counts = self.counts.reweighted(self.frequencies * belongs)
        sizes = [fit.form[SIZE][:1], _NONE][: 1 + (self.mixture.size is None)]
        start = fit.coefficients(len(self.data.X))
        fits = (
            self._fit(((fit.form[MEAN], zero, size_columns, _NONE), start), fit.g)
            for size_columns in sizes
        )
        return self._reselected(min(fits, key=self.criterion))

    def regular(self, fit: ExtendedFit) -> FloatArray:
        """Return each row's probability of belonging."""
        whole = self.mixture.counts.weights
        return (1 - fit.rows.outlying) * self.frequencies / np.where(whole > 0, whole, 1.0)
