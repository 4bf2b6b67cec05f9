"""The variables of a table, and the terms that a model can make of them.

A term's columns depend on neither a factor's reference level nor the order of the table's columns,
so no verdict can.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pmt.analysis.findings import CURVE, FACTOR, INTERACTION, QUANTITY, SEASON, TREND, Recipe
from pmt.analysis.model.recipes import build, truncated_powers
from pmt.arrays import FloatArray
from pmt.tables.dataset import Dataset, levels_of
from pmt.tables.dates import WEEKDAYS

FEW_VALUES = 5  # a curve through so few distinct values gives each its own mean
_KNOTS = (0.5, 0.17, 0.33, 0.67, 0.83)  # as quantiles; a coarse spline has only the first
_COARSE = 3  # the columns that a coarse spline adds to the line
_PIECES = (2, 4, 8, 16, 32)  # into which the curves over time are cut
_TIMES_PER_PIECE = 8  # the distinct times that each piece needs, in a curve of over four
_CACHED_CELLS = 5_000_000  # the most values of terms' columns that stay in memory
_DAYS_OF_CYCLES = {"season": 365.25, "weekday": 7, "hour": 1}


@dataclass(frozen=True)
class Term:
    """Some columns that enter a model together, such as a line or the dummies of a factor.

    Its `recipe` builds them for any rows. It may enter only after the term that it `refines`.
    """

    name: str
    kind: str
    variables: tuple[str, ...]
    recipe: Recipe = field(compare=False)
    refines: "Term | None" = None


def cycles_of(time: str, dates: pd.Series) -> dict[str, FloatArray]:
    """Return each date's place in the year (1 to 13), the week (0 to 6) and the day (0 to 24)."""
    places = (
        (dates.dt.day_of_year - 1) / 365.25 * 12 + 1,
        dates.dt.day_of_week,
        dates.dt.hour + dates.dt.minute / 60,
    )
    pairs = zip(_DAYS_OF_CYCLES, places, strict=True)
    return {f"{time} ({cycle})": place.to_numpy(float) for cycle, place in pairs}


class Variables:
    """The values of a table's columns, and the terms that can be made of each.

    A column of dates also gives cycles: the season, the weekday and the hour.
    """

    def __init__(self, data: Dataset) -> None:
        self.levels, self.counts = levels_of(data.table), data.units.counts
        self.values = {
            name: (column.cat.codes if name in self.levels else column).to_numpy(float)
            for name, column in data.table.items()
        }
        self.names, self.time = sorted(self.values), data.roles.get("time")
        self.cycles: list[str] = []
        self.references: dict[str, list[float]] = {}  # a factor's values, the reference first
        self._columns: dict[Term, FloatArray] = {}
        self._widths: dict[Term, int] = {}
        self._room = _CACHED_CELLS
        if self.time is not None and data.units.time is not None:
            self.values[self.time] = data.units.time
            if data.dates is not None:
                self._add_cycles(self.time, data.dates)

    def _add_cycles(self, time: str, dates: pd.Series) -> None:
        """Add each cycle that the dates go round more than 1.5 times; less could be a trend."""
        days = (dates.max() - dates.min()).days
        is_daily = (dates.drop_duplicates().sort_values().diff().dt.days < 7).any()
        cycles = zip(_DAYS_OF_CYCLES.items(), cycles_of(time, dates).items(), strict=True)
        for (cycle, period), (name, values) in cycles:
            is_seen = len(np.unique(values)) > 2 and (is_daily or cycle == "season")
            if days > 1.5 * period and is_seen:
                self.cycles.append(name)
                self.values[name] = values
                if cycle == "weekday":
                    self.levels[name] = WEEKDAYS

    def columns(self, term: Term) -> FloatArray:
        """Return a term's columns for the table's rows. Of a large table, only some are cached."""
        if (columns := self._columns.get(term)) is None:
            columns = build(term.recipe, self.values)
            if columns.size <= self._room:
                self._columns[term], self._room = columns, self._room - columns.size
        return columns

    def width(self, term: Term) -> int:
        """Return the number of a term's columns."""
        if term not in self._widths:
            first = {name: self.values[name][:1] for name in term.variables}
            self._widths[term] = build(term.recipe, first).shape[1]
        return self._widths[term]

    def moments(self, name: str) -> tuple[float, float]:
        """Return a variable's mean and standard deviation."""
        shares, values = self.counts / self.counts.sum(), self.values[name]
        mean = float(shares @ values)
        return mean, float(np.sqrt(shares @ (values - mean) ** 2))

    def canonical_codes(self, name: str) -> FloatArray:
        """Return a factor's codes by falling frequency, and then by first appearance."""
        found, distinct = pd.factorize(self.values[name])
        return distinct[np.argsort(-np.bincount(found, self.counts), kind="stable")]

    def main(self, name: str) -> Term:
        """Return the simplest term of a variable: a straight line, or the dummies of a factor."""
        if name in self.levels:
            codes, kind = self.canonical_codes(name)[1:], SEASON if name in self.cycles else FACTOR
            return Term(name, kind, (name,), ("dummies", name, codes))
        kind = TREND if name == self.time else QUANTITY
        return Term(name, kind, (name,), ("line", name, self.moments(name)[0]))

    def _spline(self, name: str, knots: FloatArray, basis: FloatArray) -> Recipe:
        """Return the recipe for what a cubic spline adds to a straight line.

        `basis` combines the truncated powers at `knots` into functions, of which the first two are
        the constant and the line. The others are made orthonormal over the table, in their order,
        and end where the values do not determine another.
        """
        centre, scale = self.moments(name)
        columns = truncated_powers((self.values[name] - centre) / scale, knots) @ basis
        columns *= np.sqrt(self.counts / self.counts.sum())[:, None]
        factor = np.asarray(np.linalg.qr(columns, mode="r"))
        lengths = np.linalg.norm(factor, axis=0)[: len(factor)]
        rank = int(np.append(np.abs(factor.diagonal()) > 1e-7 * lengths, False).argmin())
        combinations = basis[:, :rank] @ np.linalg.inv(factor[:rank, :rank])
        return "spline", name, centre, scale, knots, combinations[:, 2:]

    def _natural_splines(self, name: str, times: FloatArray) -> list[Term]:
        """Return ever finer curves over the standardized `times`, and straight beyond them."""
        terms = []
        for pieces in _PIECES:
            if len(times) > (pieces if pieces <= _PIECES[1] else _TIMES_PER_PIECE * pieces):
                knots = np.quantile(times, np.linspace(0, 1, pieces + 1))
                # Hastie, Tibshirani and Friedman, The Elements of Statistical Learning, (5.4).
                slopes = np.vstack([np.eye(pieces), -np.ones(pieces)]) / (knots[-1] - knots[:-1])
                basis = np.zeros((5 + pieces, 1 + pieces))
                basis[:2, :2], basis[4:, 2:] = np.eye(2), slopes[:, :-1] - slopes[:, -1:]
                label = f"{name} (curve of {pieces} pieces)"
                terms.append(Term(label, CURVE, (name,), self._spline(name, knots, basis)))
        return terms

    def curves(self, name: str) -> list[Term]:
        """Return the terms that can bend a line: a square, a coarse spline and a finer one."""
        if name in self.levels or len(distinct := np.unique(self.values[name])) < 3:
            return []
        centre, scale = self.moments(name)
        if name == self.time:
            return self._natural_splines(name, (distinct - centre) / scale)
        knots = np.quantile((distinct - centre) / scale, _KNOTS)
        *recipe, combinations = self._spline(
            name, knots, np.eye(4 + len(knots))[:, : len(distinct)]
        )

        def part(label: str, which: slice, refines: Term | None = None) -> Term:
            columns = (*recipe, combinations[:, which])
            return Term(f"{name} ({label})", CURVE, (name,), columns, refines)

        coarse, width = part("curve", slice(_COARSE)), combinations.shape[1]
        parts = [
            part("square", slice(1)),
            coarse,
            part("finer curve", slice(_COARSE, None), coarse),
        ]
        return [part for part, least in zip(parts, (0, 1, _COARSE), strict=True) if width > least]

    def waves(self, name: str) -> list[Term]:
        """Return a cycle's terms: its first two harmonics, and three more that refine them."""
        if name in self.levels:
            return [self.main(name)]
        period = 24 if name.endswith("(hour)") else 12
        most = (len(np.unique((self.values[name] + 0.3) // 1)) - 1) // 2  # that the dates can show

        def part(label: str, orders: range, refines: Term | None = None) -> Term:
            recipe = "waves", name, 2 * np.pi / period * np.array(orders)
            return Term(label, SEASON, (name,), recipe, refines)

        coarse = part(name, range(1, 3 if most > 1 else 2))
        finer = part(f"{name}, finer", range(3, min(most, 5) + 1), coarse)
        return [coarse, finer] if most > 2 else [coarse]


def product(first: Term, second: Term) -> Term:
    """Return the interaction of two main terms."""
    names = first.variables + second.variables
    return Term(":".join(names), INTERACTION, names, ("product", first.recipe, second.recipe))
