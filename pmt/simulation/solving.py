"""Find the level of a factor at which a measure reaches a target, by bisection.

The measure is taken to be monotone in the factor. The 95% interval inverts a test: its ends are
the levels at which the measure plus or minus 1.96 Monte Carlo errors reaches the target. For a
share that is the error which it would have at the target (Wilson), since its own vanishes near 1.
"""

import contextlib
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from tqdm import tqdm

from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.reporting.numbers import fits_behind, share_scale
from pmt.simulation.define import grid
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.planning import make_plan
from pmt.simulation.report.views import measures_of
from pmt.simulation.run import runner, worker
from pmt.simulation.storage.query import Choice, level_table
from pmt.simulation.storage.store import Store
from pmt.simulation.summaries.summarising import Request, described, summary_of
from pmt.simulation.summaries.summary import with_tuning

_STORE = "results/raw/_solve"  # apart, so that no report shows the levels that were only tried
_Z_95, _LEAST_STEPS = 1.959963984540054, 200
Line = tuple[int, str, object]  # the number of a cell of the other factors, an estimator, a term


@dataclass(frozen=True)
class Question:
    """At which level of `factor`, `between` two, does `measure` reach `target`?"""

    factor: str
    measure: str
    target: float
    between: Sequence[float]
    step: float | None = None

    def levels(self, in_grid: list[object]) -> list[float]:
        """Return the levels that may be tried: whole numbers, if the factor's seem to be."""
        ends = grid.plain(self.between)
        if not (
            isinstance(ends, list)
            and len(ends) == 2
            and all(map(grid.is_number, ends))
            and -math.inf < ends[0] < ends[1] < math.inf
        ):
            raise UserError(f"between={self.between} is impossible: give two rising numbers.")
        if not (grid.is_number(grid.plain(self.target)) and math.isfinite(self.target)):
            raise UserError(f"target={self.target} is impossible: give a number.")
        low, high = ends
        is_whole = all(isinstance(level, int) for level in (low, high, *in_grid)) and high - low > 2
        fine = 10.0 ** math.floor(math.log10((high - low) / _LEAST_STEPS))
        step = (1 if is_whole else fine) if self.step is None else grid.plain(self.step)
        if not (grid.is_number(step) and (high - low) / 1e7 <= step <= high - low):
            raise UserError(f"step={step} is impossible: give a fraction of the span of between.")
        inner = (low + k * step for k in range(math.ceil((high - low) / step - 1e-9)))
        return [
            *(level if isinstance(level, int) else float(f"{level:.12g}") for level in inner),
            high,
        ]


class _Search:
    """The measure at the levels that were tried, by their index."""

    def __init__(self, plan: Plan, question: Question, request: Request) -> None:
        self.plan, self.question, self.request, self.example = (
            plan,
            question,
            request,
            plan.groups[0],
        )
        cells = [group.named_cell(i) for group in plan.groups for i in range(len(group.cells))]
        if question.factor not in (names := dict.fromkeys(name for cell in cells for name in cell)):
            raise unknown("factor", question.factor, names)
        self.levels = question.levels(
            [cell[question.factor] for cell in cells if question.factor in cell]
        )
        if question.factor in self.example.WITHIN:  # a clean cell has no level of the others
            cells = [c for c in cells if c[self.example.WITHIN[0]]] or cells
        others = [{k: v for k, v in cell.items() if k != question.factor} for cell in cells]
        self.cells = grid.cells(others, {})
        self.tried: dict[Line, dict[int, tuple[float, float]]] = {}  # the value and its error
        self.lost: dict[Line, dict[int, int]] = {}  # the replications that did not give the measure

    def _place(self, group: Group, cell: Record) -> str:
        within = [cell.get(key, 0) if cell.get(group.WITHIN[0]) else 0 for key in group.WITHIN]
        return grid.level_key(grid.cell_key(cell | dict(zip(group.WITHIN, within, strict=True))))

    def _errors_and_losses(self, rows: pd.DataFrame) -> dict[str, pd.Series]:
        """Return each row's error for the test, and the replications that lack the measure."""
        measure, target = self.question.measure, self.question.target
        n, scale = fits_behind(rows, measure), share_scale(rows, measure)
        at_target = (target * (scale - target) / n).where(lambda variance: variance > 0) ** 0.5
        gives_none = rows[measure].isna() & (rows["failures"] == 0)  # which `answer` says
        lost = (len(self.plan.reps) - n).mask(gives_none, 0)
        return {"_error": at_target.fillna(rows[f"{measure}_mcse"]), "_lost": lost}

    def evaluate(self, wanted: set[tuple[int, int]], store: Store, options: runner.Options) -> None:
        """Run these cells of the other factors at these levels, and note the measure."""
        question = self.question
        points: dict[str, tuple[Record, list[tuple[int, int]]]] = {}
        for number, index in sorted(wanted):
            cell = self.cells[number] | {question.factor: self.levels[index]}
            points.setdefault(self._place(self.example, cell), (cell, []))[1].append(
                (number, index)
            )
        setting = replace(self.example.setting, grid=[cell for cell, _ in points.values()])
        plan = make_plan(
            [(setting, self.example.estimators)],
            changes={},
            reps=self.plan.reps,
            seed=self.plan.seed,
        )
        plan = runner.run(plan, store, {"solve": question.factor}, options).plan
        summary = summary_of(
            store, Choice.of(plan), replace(self.request, tables=["estimates"], with_paths=True)
        )
        assert summary is not None
        rows = summary.cells if question.measure in summary.cells else summary.estimates
        if not self.tried and (
            question.measure not in measures_of(rows) or f"{question.measure}_mcse" not in rows
        ):
            raise unknown(
                "measure",
                question.measure,
                dict.fromkeys([*measures_of(summary.cells), *measures_of(summary.estimates)]),
            )
        groups = {group.path: group for group in plan.groups}
        rows = rows.assign(**self._errors_and_losses(rows))
        for row in rows.to_dict("records"):
            group = groups[row["_path"]]
            cell = group.named_cell(group.cells.index(tuple(row[key] for key in group.WITHIN)))
            for number, index in points[self._place(group, cell)][1]:
                line = number, row["estimator"], row.get("term")
                self.tried.setdefault(line, {})[index] = row[question.measure], row["_error"]
                self.lost.setdefault(line, {})[index] = row["_lost"]
        for (number, _, _), tried in self.tried.items():  # a term may be absent where fits fail
            tried |= {i: (math.nan, math.nan) for n, i in wanted if n == number and i not in tried}

    def brackets(self, line: Line) -> Iterator[tuple[int, int] | None]:
        """Yield, for the answer and the two ends of its interval, the levels that enclose it.

        The second is the first that reaches the target, as far as is known. None means that the
        measure is missing at a level that matters.
        """
        tried, last = self.tried[line], len(self.levels) - 1
        ends = [tried.get(index, (math.nan, 0))[0] for index in (0, last)]
        direction = 1 if ends[1] >= ends[0] else -1
        for margin in (0, _Z_95, -_Z_95):
            gaps = {
                i: direction * (v - self.question.target) + margin * np.nan_to_num(e)
                for i, (v, e) in tried.items()
            }
            low, high = (
                (-1, 0)
                if gaps.get(0, math.nan) >= 0
                else (last, last + 1)
                if gaps.get(last, math.nan) < 0
                else (0, last)
            )
            while high - low > 1 and not math.isnan(
                gaps.get(middle := (low + high) // 2, math.nan)
            ):
                low, high = (low, middle) if gaps[middle] >= 0 else (middle, high)
            is_stuck = math.isnan(sum(ends)) or (high - low > 1 and (low + high) // 2 in gaps)
            yield None if is_stuck else (low, high)

    def missing(self) -> set[tuple[int, int]]:
        """Return the cells and levels that are to be tried next."""
        every = ((line[0], pair) for line in self.tried for pair in self.brackets(line))
        return {
            (number, sum(pair) // 2) for number, pair in every if pair and pair[1] - pair[0] > 1
        }

    def failures(self, line: Line) -> float:
        """Return the replications that lack the measure at the answer. Warn of any at any level."""
        lost, (_, estimator, _) = self.lost[line], line
        if worst := max(lost.values()):
            warnings.warn(
                f"Up to {worst:,} of {len(self.plan.reps):,} fits of {estimator} failed or gave no "
                f"{self.question.measure} at the levels that were tried. The answer rests on the "
                "others, and may be far off.",
                stacklevel=4,
            )
        pair = next(self.brackets(line))
        return lost.get(pair[1], worst) if pair else worst

    def answer(self, line: Line) -> list[float]:
        """Return the level and its interval. An end beyond the allowed levels is infinite."""
        levels = [-math.inf, *self.levels[1:], math.inf]
        found, lower, upper = (
            levels[pair[1]] if pair else math.nan for pair in self.brackets(line)
        )
        if not math.isfinite(found):
            question, tried, (number, estimator, term) = self.question, self.tried[line], line
            ends = " and ".join(
                f"{tried.get(i, (math.nan,))[0]:.3g}" for i in (0, len(self.levels) - 1)
            )
            cause = (
                "is missing at a level that was tried"
                if math.isnan(found)
                else f"does not cross {question.target:g}"
            )
            place = grid.spelled(self.cells[number] | ({"term": term} if term else {}))
            warnings.warn(
                f"The {question.measure} of {estimator} {cause} between {question.factor}="
                f"{self.levels[0]} and {self.levels[-1]}{f', at {place}' if place else ''}. "
                f"At those two it is {ends}.",
                stacklevel=4,
            )
        return [found if math.isfinite(found) else math.nan, lower, upper]


def solve(
    plan: Plan, question: Question, request: Request, store: Store, options: runner.Options
) -> pd.DataFrame:
    """Answer for each level of the other factors, estimator and term of a plan's only setting."""
    search, store = _Search(plan, question, request), Store(store.root.parents[1] / _STORE)
    runner.prepare(plan)
    wanted = {
        (number, i) for number in range(len(search.cells)) for i in (0, len(search.levels) - 1)
    }
    options = replace(options, session=time.time())
    bar = tqdm(desc="Bisecting", unit=" steps", disable=None, leave=False)
    with bar, contextlib.closing(worker):
        while wanted:
            search.evaluate(wanted, store, options)
            wanted = search.missing()
            bar.update()
    lines = sorted(search.tried, key=lambda line: line[0])
    named = [
        {k if k in search.example.KEYS else search.example.column_of(k): v for k, v in cell.items()}
        for cell in search.cells
    ]
    table = level_table(named).take([line[0] for line in lines]).reset_index(drop=True)
    table["estimator"] = [line[1] for line in lines]
    if any(line[2] for line in lines):
        table["term"] = [line[2] for line in lines]
    column = (
        f"design_{question.factor}"
        if question.factor in ("estimator", "term", "lower", "upper")
        else question.factor
    )
    table = table.join(pd.DataFrame(map(search.answer, lines), columns=[column, "lower", "upper"]))
    if any(any(lost.values()) for lost in search.lost.values()):
        table["failures"] = [search.failures(line) for line in lines]
    return with_tuning(table, described(Choice.of(plan)))
