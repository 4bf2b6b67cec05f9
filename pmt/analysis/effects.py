"""One variable's effect: its test, its ratios, and the counts that it leads one to expect."""

import calendar
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pmt.analysis.fitting import Design, Fit
from pmt.analysis.terms import CURVE, FACTOR, FEW_VALUES, INTERACTION, QUANTITY, SEASON, TREND, Term
from pmt.arrays import FloatArray
from pmt.inference.hypotheses import Estimate, Hypotheses

_USUAL_SPREAD = (0.2, 30)  # beyond these standard deviations, a ratio for one unit is unreadable
_AVERAGED_ROWS = 1000
_POINTS = 21  # of a drawn curve
_MOST_CONDITIONS = 12
_FEWEST_ROWS = 5  # of a reference level

Setting = dict[str, float]


class Contrast(NamedTuple):
    """A ratio of the means at two settings, which are `scale` times the `unit` apart."""

    term: str
    words: str
    high: Setting
    low: Setting
    unit: float = 1.0
    scale: float = 1.0


class Effect:
    """That of a variable with all its terms; or, with several `names`, of their interaction."""

    def __init__(self, fit: Fit, design: Design, names: tuple[str, ...]) -> None:
        self.fit, self.design, self.names, self.name = fit, design, names, ":".join(names)
        self.variables, self.terms = design.variables, design.involving(names)
        self.partners = sorted({name for term in self.terms for name in term.variables} - {*names})
        self.tests = fit.tests_on(design)
        self.p_value, self.columns, self.df = self.tests.test(design.places(self.terms))

    @property
    def controls(self) -> list[Term]:
        """The terms that are in the model only for this variable's sake."""
        return [t for t in self.design.terms if t not in (*self.fit.design.terms, *self.terms)]

    @cached_property
    def kind(self) -> str:
        """One of those in `terms`."""
        kinds = {term.kind for term in self.terms if term.variables == self.names}
        if len(self.names) > 1:
            return INTERACTION
        fallback = FACTOR if self.name in self.variables.levels else QUANTITY
        return next((kind for kind in (SEASON, FACTOR, CURVE, TREND) if kind in kinds), fallback)

    @property
    def is_of_months(self) -> bool:
        """Whether it is the season, which runs from 1 for the first of January to 13."""
        return self.name in self.variables.cycles and self.name.endswith("(season)")

    @cached_property
    def tests_with_every_row(self) -> Hypotheses:
        """Those that set no row aside."""
        return self.fit.tests_on(self.design, every_row=True)

    def label(self, name: str, value: float) -> str:
        """Spell a variable's value."""
        if levels := self.variables.levels.get(name):
            return levels[int(value)]
        if name == self.name and self.is_of_months:
            return calendar.month_abbr[min(int(value + 0.1), 12)]
        if name == self.variables.time and self.fit.data.dates is not None:
            return f"{value:.2f}"
        return f"{value:.{7 if value % 1 == 0 or abs(value) > 999 else 3}g}"

    def steps(self, name: str) -> FloatArray | None:
        """Return a variable's values, if it has levels or only a few."""
        distinct = np.unique(self.variables.values[name])
        is_factor = any(t.kind == FACTOR and t.variables == (name,) for t in self.design.terms)
        is_few = is_factor or name in self.variables.levels or len(distinct) <= FEW_VALUES
        return distinct if is_few else None

    def conditions(self) -> Iterator[Setting]:
        """Yield settings of each variable that this one interacts with."""
        for name in self.partners:
            if (steps := self.steps(name)) is None:
                pairs = (self.variables.quantiles(name, (k, 1 - k)) for k in (0.25, 0.05, 0))
                steps = next(pair for pair in pairs if pair[0] < pair[1])
            yield from ({name: value} for value in steps[:_MOST_CONDITIONS])

    def _per_unit(self) -> Contrast:
        """The unit is 1, or else a power of ten near the spread. The step stays among the data."""
        name, values = self.name, self.variables.values[self.name]
        if ((values == 0) | (values == 1)).all():
            return Contrast(name, "1 against 0", {name: 1.0}, {name: 0.0})
        shares = self.variables.counts / self.variables.counts.sum()
        spread = math.sqrt(shares @ (values - shares @ values) ** 2)
        is_usual = _USUAL_SPREAD[0] <= spread < _USUAL_SPREAD[1]
        unit = 1.0 if is_usual else 10.0 ** round(math.log10(spread))
        words, low = f"per {unit:,.10g}", values.mean() - spread / 2
        if name == self.variables.time and self.fit.data.dates is not None:
            words = "per year" if unit == 1 else f"{words} years"
        return Contrast(name, words, {name: low + spread}, {name: low}, unit, spread / unit)

    def _against(self, reference: float, values: FloatArray) -> list[Contrast]:
        name, words = self.name, f"against {self.label(self.name, reference)}"
        return [
            Contrast(f"{name}={self.label(name, value)}", words, {name: value}, {name: reference})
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
            steps = pd.unique(self.variables.quantiles(self.name, (0.5, 0.05, 0.25, 0.75, 0.95)))
            if len(steps) == 1:
                steps = pd.unique(self.variables.quantiles(self.name, (0.5, 0, 1)))
        found = self._against(steps[0], steps)
        second = next(filter(self._is_informative, steps), steps[0])
        if self.kind == FACTOR and second != steps[0]:
            more = self._against(second, steps[1:])
            found += [own._replace(term=f"{own.term}, {own.words}") for own in more]
        return found

    def contrasts(self) -> list[Contrast]:
        """Return those that describe the effect: on average, and then under each condition."""
        plain = [] if self.kind == INTERACTION else self._plain_contrasts()
        found = [
            own._replace(words=own.words + ", on average" * bool(self.partners)) for own in plain
        ]
        for condition in self.conditions() if plain else ():
            ((name, value),) = condition.items()
            where = f", where {name}={self.label(name, value)}"
            found += [
                own._replace(
                    term=own.term + where, high=own.high | condition, low=own.low | condition
                )
                for own in plain
            ]
        return found

    def _averaged(
        self, tests: Hypotheses, settings: list[Setting], most: int
    ) -> tuple[FloatArray, FloatArray]:
        """Give up to `most` rows each setting. Return the logs of their mean, and its gradients."""
        fit, rows = self.fit, np.flatnonzero(self.fit.kept)
        if len(rows) > most:
            rows = np.random.default_rng(0).choice(rows, most, replace=False)
        values = pd.DataFrame(settings).to_dict("list")
        changes = {name: np.repeat(own, len(rows)) for name, own in values.items()}
        X = self.design.at(np.tile(rows, len(settings)), changes)
        X, weights = X.reshape(len(settings), len(rows), -1), fit.data.units.weights[rows]
        logs = X @ tests.fit.coefficients + fit.data.offset[rows] + np.log(weights / weights.sum())
        gradients = np.einsum("sr,srk->sk", special.softmax(logs, axis=1), X)
        return special.logsumexp(logs, axis=1), gradients

    def ratio(self, contrast: Contrast, tests: Hypotheses) -> Estimate:
        """Estimate the log of a ratio. Where it varies by row, it is that of the table's means."""
        settings = [contrast.high, contrast.low]
        if set(self.partners) <= set(contrast.high):
            changes = {name: np.array([own[name] for own in settings]) for name in contrast.high}
            gradients = self.design.at(np.zeros(2, int), changes)
            logs = gradients @ tests.fit.coefficients
        else:
            logs, gradients = self._averaged(tests, settings, _AVERAGED_ROWS)
        gradient = gradients[0] - gradients[1]
        found = tests.estimate(gradient, logs[0] - logs[1] - gradient @ tests.fit.coefficients)
        scaled = ("value", "lower", "upper", "std_error")
        return found._replace(
            **{key: float(getattr(found, key)) / contrast.scale for key in scaled}
        )

    def expected(self, condition: Setting, *, with_band: bool = True) -> pd.DataFrame:
        """Return the table's mean count if all its rows had each `value` of the variable."""
        steps = self.steps(self.name)
        if steps is None:
            low, high = self.variables.quantiles(self.name, (0.01, 0.99))
            steps = np.arange(1.0, 13) if self.is_of_months else np.linspace(low, high, _POINTS)
            distinct = np.unique(self.variables.values[self.name])
            if _POINTS / 2 < len(distinct) < 2 * _POINTS and not self.is_of_months:
                steps = distinct[(low <= distinct) & (distinct <= high)]
        most = max(_AVERAGED_ROWS * _POINTS // max(len(steps), _POINTS), 20)
        logs, gradients = self._averaged(
            self.tests, [{self.name: v} | condition for v in steps], most
        )
        found = pd.DataFrame({"value": steps, "mean": np.exp(logs)})
        found["mean"] = found["mean"].mask(found["mean"] < 1e-6 * found["mean"].max(), 0.0)
        if with_band:
            level, shifts = logs.max(), logs - gradients @ self.tests.fit.coefficients
            ends = [
                self.tests.estimate(g, s - level)[1:3]
                for g, s in zip(gradients, shifts, strict=True)
            ]
            found[["lower", "upper"]] = np.exp(level + np.array(ends))
        return found
