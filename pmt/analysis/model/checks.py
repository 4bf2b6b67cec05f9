"""Does the mean lack a curve, an interaction or a season?

The rows that a model misses may have been set aside. So the first two tests below are tried both
with those rows, pulled in to the edge of the others, and without them.

A term is clearly needed if it passes three tests:

1. The residuals go with it.
2. With it, the deviance falls by more than chance allows, for all the terms of its kind together.
3. That still holds when the rows are screened again, and the robust fit is better. Otherwise the
   term only chased outliers.

Dependence over time can mimic any slow curve, so a curve of time seldom passes test 2 outright. It
need only do so for independent rows, and at 5% otherwise. Whether the time matters is tested later.

If over a tenth of the rows are suspected, the others are no judge of the model. Then tests 1 and 2
are first made on the counts as they are, and a term passes if with it under a tenth are set aside.
"""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import special

from pmt.analysis.findings import INTERACTION
from pmt.analysis.model.model_fit import CheckedFit, ModelMatrix
from pmt.analysis.model.terms import Term, product
from pmt.arrays import FloatArray, Mask
from pmt.inference.hypotheses import Hypotheses
from pmt.inference.quasi import QuasiFit
from pmt.tables.quantities import has_codes_name

LEVEL = 0.01  # for each kind of term
SUSPICIOUS_SHARE = 0.1  # of the rows. If more would be set aside, the model is suspected first.
_DRIFT_LEVEL = 0.05
_EDGE = 3.0  # in standard deviations
_PROMISING, _MOST_TRIED = 10, 4  # step 1 has so many times the level, and passes on so many terms
_LEAST_CHANGE = 0.03  # of the log means, as a root mean square; a smaller one is not worth a term
_FEWEST_LEFT = 15  # degrees of freedom
_WIDEST_PRODUCT, _MOST_CELLS, _MOST_PAIRED = 24, 10_000_000, 25


def _paired(fit: CheckedFit, mains: list[Term]) -> list[Term]:
    """Return as many variables as there is room for the products of, the strongest first."""
    design = fit.design
    widths = {term: design.variables.width(term) for term in mains}
    room = max(np.sqrt(2 * _MOST_CELLS / len(fit.mu)), 4)
    if len(mains) > _MOST_PAIRED or sum(widths.values()) > room:
        coefficients = fit.quasi.coefficients

        def strength(term: Term) -> float:
            parts = (
                design.variables.columns(part) @ coefficients[design.columns_of([part])]
                for part in design.involving(term.variables)
            )
            return float(np.std(sum(parts)))

        mains = sorted(mains, key=strength, reverse=True)[:_MOST_PAIRED]
        fits = np.cumsum([min(widths[term], _WIDEST_PRODUCT) for term in mains]) <= room
        mains = sorted(itertools.compress(mains, fits), key=lambda term: term.name)
    return mains


def candidates(fit: CheckedFit) -> list[Term]:
    """Return the terms that the model might lack, including those that it has been given."""
    variables = fit.design.variables
    names = sorted({name for term in fit.design.terms for name in term.variables})
    names = [name for name in names if name in variables.names or name == variables.time]
    found = [term for name in variables.cycles for term in variables.waves(name)]
    for name in names:  # numbers that may be codes are tried as groups instead
        is_code = name in fit.data.other_groupings and has_codes_name(name)
        found += [] if is_code else variables.curves(name)
    for pair in itertools.combinations(_paired(fit, list(map(variables.main, names))), 2):
        if np.prod([variables.width(term) for term in pair]) <= _WIDEST_PRODUCT:
            found.append(product(*pair))
    return found


class Checks:
    """The candidate terms of one table, and the search among them."""

    def __init__(self, fit: CheckedFit) -> None:
        self.candidates = candidates(fit)
        self.rows_with_events = fit.data.units.counts @ (fit.data.y > 0)
        self.counts = Counter(term.kind for term in self.candidates if term.refines is None)

    def level(self, term: Term) -> float:
        """Return the level of one term's test, with Bonferroni's correction within its kind."""
        return LEVEL / max(self.counts[term.kind], 1)

    def open_to(self, design: ModelMatrix) -> list[Term]:
        """Return the candidates that could be added next."""
        rows, used = design.variables.counts.sum(), len(design.owners)
        room = min(rows - _FEWEST_LEFT, self.rows_with_events / 2) - used
        return [
            term
            for term in self.candidates
            if term not in design.terms
            and term.refines in (None, *design.terms)
            and design.variables.width(term) <= room
        ]

    def _promising(self, design: ModelMatrix, pulled: QuasiFit, rows: Mask) -> Iterator[Term]:
        """Step 1: score tests, which take the rows to be independent."""
        fit, found = pulled.whitened.merged(), []
        variance = fit.residuals @ fit.residuals / max(pulled.df, 1) + 1e-12
        for term in self.open_to(design):
            columns = design.variables.columns(term)[rows] * fit.loadings[:, None]
            rest = columns - fit.Q @ (fit.Q.T @ columns)
            sizes, axes = np.linalg.eigh(rest.T @ rest)
            if (is_new := sizes > 1e-9 * np.sum(columns**2)).any():
                score = np.sum((fit.residuals @ rest @ axes[:, is_new]) ** 2 / sizes[is_new])
                q, level = is_new.sum(), self.level(term)
                if special.chdtrc(q, score / variance) < _PROMISING * level:
                    # Of two that explain as much, the smaller wins, and a curve beats a product.
                    price = 2 * q - 2 * np.log(level) + (term.kind == INTERACTION)
                    found.append((price - score / variance, term.name, term))
        yield from (term for *_, term in sorted(found)[:_MOST_TRIED])

    def _hinted(self, fit: CheckedFit, rows: Mask, y: FloatArray) -> Iterator[ModelMatrix]:
        """Steps 1 and 2, on some rows with these counts."""
        data = fit.data

        def refit(design: ModelMatrix) -> QuasiFit:
            units = data.units.take(rows)
            return QuasiFit(
                design.matrix(rows), y[rows], data.offset[rows], units, means=fit.mu[rows]
            )

        before = fit.quasi if rows is fit.kept else refit(fit.design)
        for term in self._promising(fit.design, before, rows):
            try:
                after = refit(design := fit.design.plus([term]))
            except FloatingPointError:  # the table cannot bear that term
                continue
            weights = data.units.counts[rows] * after.whitened.loadings**2
            change = np.sqrt(np.average(np.log(after.mu / before.mu) ** 2, weights=weights))
            if change > _LEAST_CHANGE and self._is_clear(Hypotheses(after), design):
                del after
                yield design

    def _is_clear(self, tests: Hypotheses, design: ModelMatrix) -> bool:
        term = design.terms[-1]
        columns = design.columns_of([term])
        if term.variables != (design.variables.time,):
            return tests.test(columns)[0] < self.level(term)
        is_drift = tests.test(columns, serial=False)[0] < self.level(term)
        return is_drift and tests.test(columns)[0] < _DRIFT_LEVEL

    def _bringing_rows_back(self, fit: CheckedFit) -> CheckedFit | None:
        """Return a fit with a term that all the rows call for, and with which few are set aside."""
        for design in self._hinted(fit, ~fit.first.suspects.is_in_cluster, fit.data.y):
            wider = CheckedFit(fit.data, design)
            if wider.share_set_aside <= SUSPICIOUS_SHARE:
                return wider
        return None

    def needed(self, fit: CheckedFit) -> CheckedFit | None:
        """Return the fit with one more term, last in its design, if one is clearly needed."""
        suspected = np.average(
            fit.first.suspects.is_suspect | ~fit.kept, weights=fit.data.units.counts
        )
        if suspected > SUSPICIOUS_SHARE and (mended := self._bringing_rows_back(fit)):
            return mended
        y, rows = fit.data.y, fit.kept | ~fit.first.suspects.is_in_cluster
        designs = self._hinted(fit, fit.kept, y)
        if (rows != fit.kept).any():
            reach = _EDGE * np.sqrt(fit.mu * (1 + fit.quasi.dispersion * fit.mu)) + 1
            pulled_in = np.where(fit.kept, y, np.clip(y, fit.mu - reach, fit.mu + reach))
            designs = itertools.chain(self._hinted(fit, rows, pulled_in), designs)
        for design in designs:
            wider = CheckedFit(fit.data, design)
            if wider.first.criterion < fit.first.criterion and self._is_clear(wider.tests, design):
                return wider
        return None
