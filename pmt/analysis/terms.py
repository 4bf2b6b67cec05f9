"""The variables of a table, and the terms that a model can make of them.

A term's columns depend on neither a factor's reference level nor the order of the table's columns,
so no verdict can.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pmt.arrays import FloatArray
from pmt.tabular.dataset import Dataset, levels_of

QUANTITY, FACTOR, CURVE, INTERACTION = "quantity", "factor", "curve", "interaction"
TREND, SEASON = "trend", "season"
FEW_VALUES = 5  # a curve through so few gives each its own mean
_KNOTS = (0.5, 0.17, 0.33, 0.67, 0.83)  # quantiles; a coarse curve has only the first
_COARSE = 3  # columns, beside the line
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]

Values = Mapping[str, FloatArray]  # of each variable; a factor's are the codes of its levels


@dataclass(frozen=True)
class Term:
    """`build` gives its columns for any values. It may only follow the term that it `refines`."""

    name: str
    kind: str
    variables: tuple[str, ...]
    build: Callable[[Values], FloatArray] = field(compare=False)
    refines: "Term | None" = None


class Variables:
    """Those of the table, and those that its time gives."""

    def __init__(self, data: Dataset) -> None:
        self.levels, self.counts = levels_of(data.table), data.units.counts
        self.values = {
            name: (column.cat.codes if name in self.levels else column).to_numpy(float)
            for name, column in data.table.items()
        }
        self.names, self.time = sorted(self.values), data.roles.get("time")
        self.cycles: list[str] = []
        self._columns: dict[Term, FloatArray] = {}
        if self.time is not None and data.units.time is not None:
            self.values[self.time] = data.units.time
        if data.dates is not None:
            self._add_cycles(data.dates)

    def _add_cycles(self, dates: pd.Series) -> None:
        """A cycle must come round more than once, or it is a trend."""
        days, clock = (dates.max() - dates.min()).days, dates.dt.hour + dates.dt.minute / 60
        cycles = {
            "season": (365.25, (dates.dt.day_of_year - 1) / 365.25 * 12 + 1),
            "weekday": (7, dates.dt.day_of_week),
            "hour": (1, clock),
        }
        is_daily = (dates.drop_duplicates().sort_values().diff().dt.days < 7).any()
        for name, (period, values) in cycles.items():
            if days > 1.5 * period and values.nunique() > 2 and (is_daily or name == "season"):
                self.cycles.append(full := f"{self.time} ({name})")
                self.values[full] = values.to_numpy(float)
                if name == "weekday":
                    self.levels[full] = _WEEKDAYS

    def columns(self, term: Term) -> FloatArray:
        """Return those of a term, for the table's rows."""
        if term not in self._columns:
            self._columns[term] = term.build(self.values)
        return self._columns[term]

    def quantiles(self, name: str, shares: tuple[float, ...]) -> FloatArray:
        """Return some values that occur."""
        return np.quantile(self.values[name], shares, method="inverted_cdf", weights=self.counts)

    def canonical_codes(self, name: str) -> FloatArray:
        """Return a factor's codes by falling frequency, and then by first appearance."""
        found, distinct = pd.factorize(self.values[name])
        return distinct[np.argsort(-np.bincount(found, self.counts), kind="stable")]

    def main(self, name: str) -> Term:
        """Return a line, or a factor's dummies."""
        if name in self.levels:
            codes, kind = self.canonical_codes(name)[1:], SEASON if name in self.cycles else FACTOR
            return Term(name, kind, (name,), lambda values: 1.0 * (values[name][:, None] == codes))
        kind, centre = TREND if name == self.time else QUANTITY, self.values[name].mean()
        return Term(name, kind, (name,), lambda values: values[name][:, None] - centre)

    def curves(self, name: str) -> list[Term]:
        """Return what bends the line: its square, a coarse cubic spline, and a finer part."""
        own = self.values[name]
        if name in self.levels or (count := len(distinct := np.unique(own))) < 3:
            return []
        centre, scale = own.mean(), own.std()
        knots = np.quantile(own if count > len(own) / 2 else distinct, _KNOTS)

        def raw(x: FloatArray) -> FloatArray:
            powers = np.vander((x - centre) / scale, 4, increasing=True)
            return np.hstack([powers, (np.maximum(x[:, None] - knots, 0) / scale) ** 3])[:, :count]

        factor = np.linalg.qr(raw(own), mode="r") / np.sqrt(len(own))
        is_new = np.abs(factor.diagonal()) > 1e-7 * np.linalg.norm(factor, axis=0)
        rank = int(np.append(is_new, False).argmin())
        orthogonal = np.linalg.inv(factor[:rank, :rank])

        def part(label: str, which: slice, refines: Term | None) -> Term:
            def build(values: Values) -> FloatArray:
                return raw(values[name])[:, :rank] @ orthogonal[:, which]

            return Term(f"{name} ({label})", CURVE, (name,), build, refines)

        coarse = part("curve", slice(2, 2 + _COARSE), None)
        fine = part("finer curve", slice(2 + _COARSE, None), coarse)
        parts = [part("square", slice(2, 3), None), coarse, fine]
        return parts[: (rank > 2) + (rank > 3) + (rank > 2 + _COARSE)]

    def waves(self, name: str) -> list[Term]:
        """Return a cycle's first two harmonics, and three more that refine them."""
        if name in self.levels:
            return [self.main(name)]
        period = 24 if name.endswith("(hour)") else 12
        most = (len(np.unique((self.values[name] + 0.3) // 1)) - 1) // 2  # that the dates can show

        def part(label: str, orders: range, refines: Term | None) -> Term:
            def build(values: Values) -> FloatArray:
                angles = 2 * np.pi / period * np.outer(values[name], orders)
                return np.hstack([np.cos(angles), np.sin(angles)])

            return Term(label, SEASON, (name,), build, refines)

        coarse = part(name, range(1, 2 + (most > 1)), None)
        return [coarse, part(f"{name}, finer", range(3, min(most, 5) + 1), coarse)][
            : 1 + (most > 2)
        ]


def product(first: Term, second: Term) -> Term:
    """Return the interaction of two main terms."""

    def build(values: Values) -> FloatArray:
        left, right = first.build(values), second.build(values)
        return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)

    names = first.variables + second.variables
    return Term(":".join(names), INTERACTION, names, build)
