"""A model's fit to a table: the robust fit, the screening, and the fit to the rows that belong."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmt.analysis.terms import Term, Values, Variables
from pmt.arrays import FloatArray, IntArray
from pmt.counts.fitting import CountFitter
from pmt.inference.hypotheses import Hypotheses
from pmt.inference.quasi import QuasiFit
from pmt.inference.screening import Suspects, screen
from pmt.inputs.sample import Sample
from pmt.inputs.settings import count_settings
from pmt.search.data.memo import Memo
from pmt.tabular.dataset import Dataset

ROWS_PER_COLUMN = 4  # with fewer, the terms are selected first
_LEVEL = 0.05
_TOL, _MOST_STEPS = 1e-3, 100  # the robust fit only names the suspects


@dataclass(frozen=True)
class Design:
    """Some terms, side by side behind an intercept."""

    variables: Variables
    terms: tuple[Term, ...]

    @cached_property
    def _raw(self) -> FloatArray:
        ones = np.ones((len(self.variables.counts), 1))
        return np.hstack([ones, *map(self.variables.columns, self.terms)])

    @cached_property
    def X(self) -> FloatArray:
        """The columns, centred."""
        return self._raw - np.append(0, self._raw[:, 1:].mean(axis=0))

    @cached_property
    def owners(self) -> IntArray:
        """The term of each column; -1 for the intercept."""
        widths = [self.variables.columns(term).shape[1] for term in self.terms]
        return np.repeat(np.arange(-1, len(widths)), [1, *widths])

    @cached_property
    def _numbers(self) -> dict[Term, int]:
        return {term: number for number, term in enumerate(self.terms)}

    def places(self, terms: list[Term]) -> IntArray:
        """Return the columns of some terms."""
        is_wanted = np.zeros(len(self.terms) + 1, bool)
        is_wanted[[self._numbers[term] for term in terms if term in self._numbers]] = True
        return np.flatnonzero(is_wanted[self.owners])

    def involving(self, names: tuple[str, ...]) -> list[Term]:
        """Return the terms that hold all these variables."""
        return [term for term in self.terms if set(names) <= set(term.variables)]

    def at(self, rows: IntArray, changes: Values) -> FloatArray:
        """Return some rows of `X`, with other values for some variables."""
        X, known = self.X[rows], self.variables.values
        for number, term in enumerate(self.terms):
            if not changes.keys().isdisjoint(term.variables):
                values = {name: known[name][rows] for name in term.variables} | dict(changes)
                X[:, self.owners == number] += (
                    term.build(values) - self.variables.columns(term)[rows]
                )
        return X

    def plus(self, terms: list[Term]) -> "Design":
        """Return the design with further terms."""
        return Design(self.variables, (*self.terms, *(t for t in terms if t not in self.terms)))

    def fitter(self, data: Dataset, *, selects: bool) -> CountFitter:
        """Return the stages of the robust fit. Survey weights take no part in them."""
        X = self._raw[:, 1:] if self.terms else np.zeros((len(data.y), 1))
        sample = Sample(np.ascontiguousarray(X), data.y, data.units.counts, data.offset)
        settings = count_settings(
            sample,
            selects=selects,
            penalty_factor=None,
            robust_scale=True,
            tol=_TOL,
            max_iter=_MOST_STEPS,
        )
        return CountFitter(sample, settings, None, Memo())


class Fit:
    """One design's. `quasi` is the fit to the `kept` rows, and `tests` are on that."""

    def __init__(self, data: Dataset, design: Design) -> None:
        self.data, self.design, X, n = data, design, design.X, len(data.y)
        self.robust = design.fitter(data, selects=False).run(guarded=True, zeros=True)
        self.suspects = Suspects.of(self.robust, n)
        self.screened = screen(X, data.y, data.offset, data.units, self.suspects)
        self.kept = kept = ~self.screened.is_out
        self.quasi = QuasiFit(X[kept], data.y[kept], data.offset[kept], data.units.take(kept))
        self.tests = Hypotheses(self.quasi, self.screened.inflation)
        self.mu = np.exp(np.clip(X @ self.quasi.coefficients + data.offset, -100, 100))

    @cached_property
    def _with_every_row(self) -> Hypotheses:
        data = self.data
        return Hypotheses(QuasiFit(self.design.X, data.y, data.offset, data.units))

    def tests_on(self, design: Design, *, every_row: bool = False) -> Hypotheses:
        """Return those of a wider design, at the same dispersion, on the kept rows or on all."""
        base, rows = (self._with_every_row, slice(None)) if every_row else (self.tests, self.kept)
        if design.terms == self.design.terms:
            return base
        own = base.fit
        wider = QuasiFit(
            design.X[rows],
            own.deviance.y,
            own.deviance.offset,
            own.units,
            excess=own.excess,
            means=own.mu,
        )
        return Hypotheses(wider, base.inflation)

    @property
    def extra_zeros(self) -> FloatArray:
        """Each row's chance of an extra zero."""
        extended = self.robust.extended
        return np.zeros(len(self.mu)) if extended is None else extended.rows.psi[: len(self.mu)]


def selected_fit(data: Dataset, whole: Design, always: list[Term]) -> Fit:
    """Fit the terms that clearly predict the counts.

    Stages 1 to 3 of the robust fit choose them. A useless one that came in by chance would shrink
    the dispersion, so each must also pass its test, with a correction for all the terms.
    """
    fitter = whole.fitter(data, selects=True)
    chosen = whole.owners[fitter.guard(fitter.start()).beta != 0]
    terms = [term for k, term in enumerate(whole.terms) if k in chosen and term not in always]
    while True:
        fit = Fit(data, Design(whole.variables, (*terms, *always)))
        p_values = [np.nan_to_num(fit.tests.test(fit.design.places([t]))[0], nan=1) for t in terms]
        if max(p_values, default=0) < _LEVEL / len(whole.terms):
            return fit
        del terms[np.argmax(p_values)]
