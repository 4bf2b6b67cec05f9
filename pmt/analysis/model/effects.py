"""One variable's effect: its test, its ratios, and the counts that it leads one to expect."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pmt.analysis.findings import CURVE, FACTOR, INTERACTION, QUANTITY, SEASON, TREND
from pmt.analysis.model.model_fit import CheckedFit, ModelMatrix
from pmt.analysis.model.recipes import build
from pmt.analysis.model.terms import FEW_VALUES, Term
from pmt.arrays import FloatArray
from pmt.inference.hypotheses import Hypotheses, RatioEstimate
from pmt.tables.dates import MONTHS, from_years
from pmt.tables.structure import is_constant_within

_USUAL_SD = (0.2, 30)  # beyond these standard deviations, a ratio for one unit is unreadable
_MOST_CONDITIONS = 12
_FEWEST_ROWS = 5  # of a reference level
_BLOCK = 2**21  # numbers in a temporary array

Setting = dict[str, float]


class Contrast(NamedTuple):
    """A ratio of the means at two settings, which are `scale` times the `unit` apart."""

    term: str
    words: str
    high: Setting
    low: Setting
    unit: float = 1.0
    scale: float = 1.0


class MarginalMeans:
    """The table's mean count under one fit, if every row had the same values of some variables."""

    def __init__(self, fit: CheckedFit, design: ModelMatrix, tests: Hypotheses) -> None:
        self.fit, self.design, self.tests = fit, design, tests

    def _strata(
        self, terms: list[Term], free: list[str]
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Pool the rows by their values of the `free` variables, in a model without these terms.

        Return those values, the log of each stratum's part in the mean, and its gradient.
        """
        data, kept, values = self.fit.data, self.fit.kept, self.design.variables.values
        X, weights = self.design.matrix(kept), data.units.weights[kept]
        X[:, self.design.columns_of(terms)] = 0
        logs = X @ self.tests.fit.coefficients + data.offset[kept] + np.log(weights / weights.sum())
        strata, codes = np.zeros((1, 0)), np.zeros(len(X), int)
        if free:
            rows = np.column_stack([values[name][kept] for name in free])
            strata, codes = np.unique(rows, axis=0, return_inverse=True)
        parts = np.exp(np.maximum(logs - logs.max(), -600))
        totals = np.bincount(codes.ravel(), parts)
        shares = parts / totals[codes.ravel()]
        gather = sparse.csr_array((shares, (codes.ravel(), np.arange(len(X)))))
        gradients = (shares @ X)[None] if not free else np.column_stack([gather @ x for x in X.T])
        return strata, np.log(totals) + logs.max(), gradients

    def at(
        self, settings: list[Setting], *, relative: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Return the log mean at each setting, and its gradient in the coefficients.

        If `relative`, only their differences between the settings need be right.
        """
        design, coefficients = self.design, self.tests.fit.coefficients
        terms = [term for term in design.terms if not settings[0].keys().isdisjoint(term.variables)]
        free = sorted({name for term in terms for name in term.variables} - settings[0].keys())
        strata, rest, slopes = np.zeros((1, 0)), np.zeros(1), np.zeros((1, len(coefficients)))
        if free or not relative:
            strata, rest, slopes = self._strata(terms, free)
        places, logs, gradients = design.columns_of(terms), [], []
        step = max(_BLOCK // (len(strata) * (len(places) + 10)), 1)
        for some in (settings[k : k + step] for k in range(0, len(settings), step)):
            values = {name: np.tile(strata[:, k], len(some)) for k, name in enumerate(free)}
            values |= {name: np.repeat([s[name] for s in some], len(strata)) for name in some[0]}
            columns = np.hstack([build(term.recipe, values) for term in terms])
            columns = (columns - design.centre[places]).reshape(len(some), len(strata), -1)
            parts = columns @ coefficients[places] + rest
            shares = np.exp(parts - (top := parts.max(axis=1, keepdims=True)))
            logs.append(top[:, 0] + np.log(shares.sum(axis=1)))
            shares /= shares.sum(axis=1, keepdims=True)
            gradients.append(shares @ slopes)
            gradients[-1][:, places] = np.einsum("sr,srk->sk", shares, columns)
        return np.concatenate(logs), np.vstack(gradients)


class Effect:
    """The effect of a variable with all its terms; or, with several `names`, of their interaction.

    It holds a fit of its own if it has controls, so only one effect should be kept at a time.
    """

    def __init__(self, fit: CheckedFit, design: ModelMatrix, names: tuple[str, ...]) -> None:
        self.fit, self.design, self.names, self.name = fit, design, names, ":".join(names)
        self.variables, self.terms = design.variables, design.involving(names)
        self.partners = sorted({name for term in self.terms for name in term.variables} - {*names})

    @cached_property
    def tests(self) -> Hypotheses:
        """The tests on the rows that belong."""
        return self.fit.tests_on(self.design)

    def test(self) -> tuple[float, int, float]:
        """Return the p-value of all its terms together, and the two degrees of freedom."""
        return self.tests.test(self.design.columns_of(self.terms))

    @property
    def controls(self) -> list[Term]:
        """The terms that are in the model only for this variable's sake."""
        return [t for t in self.design.terms[len(self.fit.design.terms) :] if t not in self.terms]

    @cached_property
    def kind(self) -> str:
        """The kind of variable, as `findings` names the kinds."""
        kinds = {term.kind for term in self.terms if term.variables == self.names}
        if len(self.names) > 1:
            return INTERACTION
        fallback = FACTOR if self.name in self.variables.levels else QUANTITY
        return next((kind for kind in (SEASON, FACTOR, CURVE, TREND) if kind in kinds), fallback)

    @property
    def is_of_months(self) -> bool:
        """Whether the variable is the season, which runs from 1 for the first of January to 13."""
        return self.name in self.variables.cycles and self.name.endswith("(season)")

    def label(self, name: str, value: float) -> str:
        """Spell a variable's value."""
        if levels := self.variables.levels.get(name):
            return levels[int(value)]
        if name == self.name and self.is_of_months:
            return MONTHS[min(int(value + 0.1), 12) - 1][:3]
        if name == self.variables.time and self.fit.data.dates is not None:
            is_brief = np.ptp(self.variables.values[name]) < 0.1
            return str(from_years(value).round("min"))[: 16 if is_brief else 10]
        return f"{value:.{7 if value % 1 == 0 or abs(value) > 999 else 3}g}"

    def quantiles(self, name: str, shares: tuple[float, ...]) -> FloatArray:
        """Return quantiles of a variable in the rows that belong, unless it has one value there."""
        values, counts = self.variables.values[name], self.variables.counts
        weights = counts * self.fit.kept if np.ptp(values[self.fit.kept]) else counts
        used = weights > 0
        return np.quantile(values[used], shares, method="inverted_cdf", weights=weights[used])

    def steps(self, name: str) -> FloatArray | None:
        """Return a variable's values, the reference first, if it has levels or only a few."""
        if name in self.variables.references:
            return np.array(self.variables.references[name])
        distinct = np.unique(self.variables.values[name])
        is_factor = any(t.kind == FACTOR and t.variables == (name,) for t in self.design.terms)
        is_few = is_factor or name in self.variables.levels or len(distinct) <= FEW_VALUES
        return distinct if is_few else None

    @cached_property
    def _followers(self) -> dict[str, dict[float, float]]:
        """For each coarser variable that this factor determines, its value at each level."""
        if self.kind != FACTOR or not self.tests.fit.basis.lost.size:
            return {}
        values, found = self.variables.values, {}
        codes, levels = pd.factorize(values[self.name])
        for name in {name for term in self.design.terms for name in term.variables}:
            others, distinct = pd.factorize(values[name])
            if len(distinct) < len(levels) and is_constant_within(others, codes):
                found[name] = dict(zip(values[self.name], values[name], strict=True))
        return found

    def setting(self, value: float) -> Setting:
        """Give the variable a value. What it determines follows, as the weekend does the day."""
        return {self.name: value} | {name: by[value] for name, by in self._followers.items()}

    def conditions(self) -> Iterator[Setting]:
        """Yield settings of each variable that this one interacts with."""
        for name in self.partners:
            if (steps := self.steps(name)) is None:
                pairs = (self.quantiles(name, (k, 1 - k)) for k in (0.25, 0.05, 0))
                steps = next(pair for pair in pairs if pair[0] < pair[1])
            yield from ({name: value} for value in steps[:_MOST_CONDITIONS])

    def _per_unit(self) -> Contrast:
        """The unit is 1, or else a power of ten near the SD. The step stays among the data."""
        name, values = self.name, self.variables.values[self.name]
        if ((values == 0) | (values == 1)).all():
            return Contrast(name, "1 against 0", {name: 1.0}, {name: 0.0})
        mean, sd = self.variables.moments(name)
        is_usual = _USUAL_SD[0] <= sd < _USUAL_SD[1]
        unit = 1.0 if is_usual else 10.0 ** round(math.log10(sd))
        words, low = f"per {unit:,.10g}", mean - sd / 2
        if name == self.variables.time and self.fit.data.dates is not None:
            words = "per year" if unit == 1 else f"{words} years"
        return Contrast(name, words, {name: low + sd}, {name: low}, unit, sd / unit)

    def _against(self, reference: float, values: FloatArray) -> list[Contrast]:
        name, low = self.name, self.setting(reference)
        words = f"against {self.label(name, reference)}"
        return [
            Contrast(f"{name}={self.label(name, value)}", words, self.setting(value), low)
            for value in values[values != reference]
        ]

    def _is_informative(self, level: float) -> bool:
        rows = (self.variables.values[self.name] == level) & self.fit.kept
        is_large = self.variables.counts[rows].sum() >= _FEWEST_ROWS
        return bool(is_large and self.fit.data.y[rows].any())

    def _plain_contrasts(self) -> list[Contrast]:
        """A curve's quantiles stand against its median, and a factor's levels against its first.

        A first level with no events, or hardly a row, would hide how the others differ.
        """
        if self.kind in (QUANTITY, TREND):
            return [self._per_unit()]
        if (steps := self.steps(self.name)) is None:
            steps = pd.unique(self.quantiles(self.name, (0.5, 0.05, 0.25, 0.75, 0.95)))
            if len(steps) == 1:
                steps = pd.unique(self.quantiles(self.name, (0.5, 0, 1)))
        found = self._against(steps[0], steps)
        second = next(filter(self._is_informative, steps), steps[0])
        if self.kind == FACTOR and second != steps[0]:
            more = self._against(second, steps[1:])
            found += [each._replace(term=f"{each.term}, {each.words}") for each in more]
        return found

    def contrasts(self) -> list[Contrast]:
        """Return the ratios that describe the effect: on average, and then under each condition."""
        plain = [] if self.kind == INTERACTION else self._plain_contrasts()
        suffix = ", on average" if self.partners else ""
        found = [contrast._replace(words=contrast.words + suffix) for contrast in plain]
        for condition in self.conditions() if plain else ():
            ((name, value),) = condition.items()
            where = f", where {name}={self.label(name, value)}"
            found += [
                c._replace(term=c.term + where, high=c.high | condition, low=c.low | condition)
                for c in plain
            ]
        return found

    def ratio(self, contrast: Contrast, tests: Hypotheses) -> RatioEstimate:
        """Estimate the log of a ratio. Where it varies by row, it is that of the table's means."""
        means = MarginalMeans(self.fit, self.design, tests)
        logs, gradients = means.at([contrast.high, contrast.low], relative=True)
        gradient = gradients[0] - gradients[1]
        found = tests.estimate(gradient, logs[0] - logs[1] - gradient @ tests.fit.coefficients)
        scaled = ("value", "lower", "upper", "std_error")
        return found._replace(
            **{key: float(getattr(found, key)) / contrast.scale for key in scaled}
        )

    def means(self, values: FloatArray, condition: Setting) -> tuple[FloatArray, FloatArray]:
        """Return the log of the table's mean if all rows had each value, and its gradients."""
        settings = [self.setting(value) | condition for value in values]
        return MarginalMeans(self.fit, self.design, self.tests).at(settings)
