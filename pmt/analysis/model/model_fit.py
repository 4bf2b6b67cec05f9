"""A model's fit to a table: the robust fit, the screening, and the fit to the rows that belong."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmt._kernels.loops.extended_rows import SIZE, ZERO
from pmt.analysis.findings import LEVEL
from pmt.analysis.model.rows import DistinctRows
from pmt.analysis.model.terms import Term, Variables
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.counts.count_fit import CountFitter
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.inputs.settings import count_settings
from pmt.fitting.search.data.memo import Memo
from pmt.inference.hypotheses import Hypotheses
from pmt.inference.quasi import QuasiFit
from pmt.inference.screening import Suspects, screen

ROWS_PER_COLUMN = 4  # with fewer, the terms are selected first
_TOL, _MOST_STEPS = 1e-3, 100  # the robust fit only names the suspects


@dataclass(frozen=True)
class ModelMatrix:
    """Some terms, side by side behind an intercept. It is built when needed, and not stored."""

    variables: Variables
    terms: tuple[Term, ...]

    @cached_property
    def owners(self) -> IntArray:
        """The term of each column; -1 for the intercept."""
        widths = [self.variables.width(term) for term in self.terms]
        return np.repeat(np.arange(-1, len(widths)), [1, *widths])

    @cached_property
    def centre(self) -> FloatArray:
        """What is taken from each column: its mean, but nothing from the intercept's."""
        shares = self.variables.counts / self.variables.counts.sum()
        return np.hstack([0.0, *(shares @ self.variables.columns(term) for term in self.terms)])

    def _uncentred(self, rows: Mask | None = None) -> FloatArray:
        count = len(self.variables.counts) if rows is None else rows.sum()
        X, first = np.ones((count, len(self.owners)), order="F"), 1
        for columns in map(self.variables.columns, self.terms):
            X[:, first : first + columns.shape[1]] = columns if rows is None else columns[rows]
            first += columns.shape[1]
        return X

    def matrix(self, rows: Mask | None = None) -> FloatArray:
        """Return the centred columns, for some rows or for all."""
        X = self._uncentred(None if rows is None or rows.all() else rows)
        X -= self.centre
        return X

    @cached_property
    def _numbers(self) -> dict[Term, int]:
        return {term: number for number, term in enumerate(self.terms)}

    def columns_of(self, terms: list[Term]) -> IntArray:
        """Return the numbers of the columns of some terms."""
        is_wanted = np.zeros(len(self.terms) + 1, bool)
        is_wanted[[self._numbers[term] for term in terms if term in self._numbers]] = True
        return np.flatnonzero(is_wanted[self.owners])

    def involving(self, names: tuple[str, ...]) -> list[Term]:
        """Return the terms that hold all these variables."""
        return [term for term in self.terms if set(names) <= set(term.variables)]

    def plus(self, terms: list[Term]) -> "ModelMatrix":
        """Return the design with further terms."""
        more = [term for term in terms if term not in self._numbers]
        return ModelMatrix(self.variables, (*self.terms, *more)) if more else self

    def fitter(self, data: DistinctRows, *, selects: bool) -> CountFitter:
        """Return the stages of the robust fit. Survey weights take no part in them."""
        X = self._uncentred()[:, 1:] if self.terms else np.zeros((len(data.y), 1))
        sample = Sample(X, data.y, data.units.counts, data.offset)
        settings = count_settings(
            sample,
            selects=selects,
            penalty_factor=None,
            robust_scale=True,
            tol=_TOL,
            max_iter=_MOST_STEPS,
        )
        return CountFitter(sample, settings, None, Memo())


@dataclass(frozen=True)
class FirstFit:
    """What the analysis keeps of the robust fit."""

    suspects: Suspects
    criterion: float
    cluster_terms: IntArray  # for each row, the term along which its cluster lies; or -1
    zero_and_size: FloatArray | None  # with extra zeros: coefficients of their logit and log size

    @classmethod
    def of(cls, data: DistinctRows, design: ModelMatrix) -> "FirstFit":
        """Fit. A stretch of time is no cluster of leverage points, so its rows are suspects."""
        fitter, n = design.fitter(data, selects=False), len(data.y)
        robust = fitter.run(guarded=True, zeros=True)
        along = design.owners[robust.findings.columns(n) + 1]
        of_time = [k for k, t in enumerate(design.terms) if t.variables == (design.variables.time,)]
        along[np.isin(along, of_time)] = -1
        suspects, parts = replace(Suspects.of(robust, n), is_in_cluster=along >= 0), None
        if robust.extended and len(robust.extended.form[ZERO]):
            parts = np.minimum(robust.coefficients[[ZERO, SIZE]], 1e3)  # a size can be infinite
            parts = fitter.data.to_original(parts)[:, : len(design.owners)]
            parts[:, 0] += parts @ design.centre
        return cls(suspects, robust.criterion, along, parts)


class CheckedFit:
    """The fit of one design. `quasi` is that to the `kept` rows, and `tests` are on it."""

    def __init__(self, data: DistinctRows, design: ModelMatrix) -> None:
        self.data, self.design = data, design
        self.first = FirstFit.of(data, design)
        self.screened = screen(
            design.matrix(), data.y, data.offset, data.units, self.first.suspects
        )
        self.kept = kept = ~self.screened.is_out
        self.quasi = QuasiFit(
            design.matrix(kept), data.y[kept], data.offset[kept], data.units.take(kept)
        )
        self.tests = Hypotheses(self.quasi, self.screened.inflation)
        self.mu = np.exp(
            np.clip(design.matrix() @ self.quasi.coefficients + data.offset, -100, 100)
        )

    @property
    def share_set_aside(self) -> float:
        """The share of the cases that do not belong."""
        return float(np.average(~self.kept, weights=self.data.units.counts))

    @property
    def is_binary(self) -> bool:
        """Whether the counts that belong are all 0 or 1, and have no exposure."""
        return bool(self.quasi.deviance.y.max() <= 1 and "exposure" not in self.data.roles)

    @cached_property
    def distribution(self) -> FloatArray:
        """The coefficients of the log mean, of the logit of an extra zero and of the log size."""
        parts = self.first.zero_and_size
        if parts is None or self.is_binary:
            parts = np.zeros((2, len(self.design.owners)))
            parts[:, 0] = -1e3, -np.log(max(self.quasi.dispersion, 1e-8))
        return np.vstack([self.quasi.coefficients, parts])

    @cached_property
    def _with_every_row(self) -> Hypotheses:
        data = self.data
        return Hypotheses(QuasiFit(self.design.matrix(), data.y, data.offset, data.units))

    def tests_on(self, design: ModelMatrix, *, every_row: bool = False) -> Hypotheses:
        """Return tests on a wider design, at the same dispersion, on the kept rows or on all."""
        tests = self._with_every_row if every_row else self.tests
        if design.terms == self.design.terms:
            return tests
        narrow = tests.fit
        wider = QuasiFit(
            design.matrix(None if every_row else self.kept),
            narrow.deviance.y,
            narrow.deviance.offset,
            narrow.units,
            dispersion=narrow.dispersion,
            means=narrow.mu,
        )
        return Hypotheses(wider, tests.inflation)


def selected_fit(data: DistinctRows, whole: ModelMatrix, always: list[Term]) -> CheckedFit:
    """Fit the terms that clearly predict the counts.

    Stages 1 to 3 of the robust fit choose them. A useless one that came in by chance would shrink
    the dispersion, so each must also pass its test, with a correction for all the terms.
    """
    fitter = whole.fitter(data, selects=True)
    chosen = whole.owners[fitter.guard(fitter.start()).beta != 0]
    terms = [term for k, term in enumerate(whole.terms) if k in chosen and term not in always]
    while True:
        fit = CheckedFit(data, ModelMatrix(whole.variables, (*terms, *always)))
        tests = (fit.tests.test(fit.design.columns_of([term])) for term in terms)
        p_values = [np.nan_to_num(test[0], nan=1) for test in tests]
        if max(p_values, default=0) < LEVEL / len(whole.terms):
            return fit
        del terms[np.argmax(p_values)]
