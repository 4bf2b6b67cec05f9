"""Run each cell until its Monte Carlo errors are small enough.

A group gets 200 replications, and then stages of more: each time as many as its errors so far
call for, but at most four times as many. So where it stops depends only on the results of its
first replications, and not on the workers, their order, or what else is stored. Stopping by the
results biases a mean by a term of order 1/n, which is small beside its error of order 1/root n.
"""

import math
import re
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pmt.exceptions import UserError
from pmt.reporting.numbers import fits_behind, share_scale
from pmt.simulation.define import grid
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.report.views import measures_of
from pmt.simulation.run.shards import Shard
from pmt.simulation.storage.query import Choice
from pmt.simulation.storage.store import Store, stops_note
from pmt.simulation.summaries.performance import OF_A_TERM
from pmt.simulation.summaries.summarising import Request, summary_of
from pmt.simulation.summaries.summary import Summary

_FIRST_STAGE, _ROUNDED_TO = 200, 50
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 4.0
_FEWEST_VALUES = 100  # from fewer, an error is not believed
_FEWEST_IF_CONSTANT = 5000  # an event of 1 in 1000 has then occurred, with probability 0.99
_SHARES = ("coverage", "bias_eliminated_coverage", "rejection", "exact", "selected")


def shortfall(rows: pd.DataFrame, measure: str, target: float) -> pd.Series:
    """Return the factor by which each row's replications must grow, for its error to be `target`.

    The error is zero until a rare event has occurred. So a share gets two more events of each sort
    (Agresti and Coull). Of any other measure nobody knows how large such an event would be, so an
    error of zero is believed only after many replications.
    """
    value, n, scale = rows[measure], fits_behind(rows, measure), share_scale(rows, measure)
    variance, share = rows[f"{measure}_mcse"] ** 2, (n * value / scale + 2) / (n + 4)
    is_constant = (variance == 0) & (measure not in _SHARES)
    variance = variance.mask(scale.notna(), np.fmax(variance, scale**2 * share * (1 - share) / n))
    fewest = np.where(is_constant, _FEWEST_IF_CONSTANT, _FEWEST_VALUES)
    needed = np.maximum((variance / target**2).fillna(np.inf), fewest / n)
    return needed.where(np.isfinite(value), 0)


def _may_yet_appear(rows: pd.DataFrame, measure: str) -> pd.Series:
    """Tell for each row whether it lacks a measure that further replications could give it.

    They could if its fits have failed or warned, as a NaN output makes them; or if the measure is
    the user's own, and no estimator in its cell has it yet.
    """
    is_missing = rows.reindex(columns=[measure])[measure].isna()
    is_troubled = (rows["used_reps"] == 0) | (rows["warnings"] > 0)
    is_nowhere = is_missing.groupby(rows["_path"]).transform("all")
    return is_missing & (is_troubled | (is_nowhere & (measure not in OF_A_TERM)))


def _has_nan_output(summary: Summary, measure: str) -> bool:
    """Tell whether some fit has returned NaN under this name, or failed in that measure."""
    said, name = summary.messages["message"].astype(str), re.escape(measure)
    return bool(said.str.contains(f": {name} is nan|measure {name} failed").any())


def next_count(count: int, shortfall: float) -> int:
    """Return the replications that a group has after its next stage."""
    wanted = count * min(max(shortfall, _LEAST_GROWTH), _MOST_GROWTH)
    return _ROUNDED_TO * math.ceil(wanted / _ROUNDED_TO)


class UntilPrecise:
    """The stopping rule of a run. A shard takes whole groups, since each needs all its results."""

    def __init__(
        self, plan: Plan, targets: object, store: Store, shard: Shard, request: Request
    ) -> None:
        is_valid = isinstance(targets, Mapping) and all(
            grid.is_number(v) and 0 < v < math.inf for v in targets.values()
        )
        if not (isinstance(targets, Mapping) and targets and is_valid):
            raise UserError(
                f"mcse={targets} is impossible: give errors above 0, as in {{'coverage': 0.005}}."
            )
        self.targets = {str(measure): float(error) for measure, error in targets.items()}
        self.plan, self.store, self.shard, self.request = plan, store, shard, request
        self.record = {"mcse": self.targets}
        self.active = list(plan.groups[shard.index :: shard.count])
        self.stops = {group.path: plan.reps.start for group in plan.groups}
        self.stops |= {
            g.path: min(plan.reps.start + _FIRST_STAGE, plan.reps.stop) for g in self.active
        }
        self.finished: dict[str, int] = {}
        self.imprecise: list[Group] = []  # those that ran out of replications
        self._seen: set[str] = set()  # the targets that some cell has, or may get
        self._known: list[str] = []

    def first_stage(self) -> Plan:
        """Return the plan of the first replications."""
        return replace(self.plan, stops=dict(self.stops))

    def _shortfalls(self, summary: Summary, groups: list[Group]) -> list[float]:
        """Return the largest shortfall of each group, over its cells, estimators and terms."""
        worst = np.zeros(len(groups))
        for measure, target in self.targets.items():
            is_of_terms = measure not in summary.cells and measure in summary.estimates
            rows = summary.estimates if is_of_terms else summary.cells
            growth = pd.Series(np.where(_may_yet_appear(rows, measure), np.inf, 0), rows.index)
            if f"{measure}_mcse" in rows and rows[measure].notna().any():
                growth = np.maximum(growth, shortfall(rows, measure, target))
                self._seen.add(measure)
            elif measure in self.request.extra or _has_nan_output(summary, measure):
                self._seen.add(measure)
            places = rows["_path"].map({group.path: i for i, group in enumerate(groups)})
            np.maximum.at(worst, places.to_numpy(int), growth.to_numpy())
        self._known = [*measures_of(summary.cells), *measures_of(summary.estimates)]
        return worst.tolist()  # type: ignore[no-any-return]

    def next_stage(self) -> Plan | None:
        """Note which groups are finished, and return the plan of the others' next stage."""
        going_on, start = [], self.plan.reps.start
        for setting in dict.fromkeys(group.setting.name for group in self.active):
            groups = [group for group in self.active if group.setting.name == setting]
            choice = Choice.of(replace(self.plan, groups=tuple(groups), stops=self.stops))
            request = replace(self.request, tables=["estimates", "messages"], with_paths=True)
            summary = summary_of(self.store, choice, request)
            assert summary is not None
            for group, growth in zip(groups, self._shortfalls(summary, groups), strict=True):
                stop = self.stops[group.path]
                if growth <= 1 or stop == self.plan.reps.stop:
                    self.finished[group.path] = stop
                    if growth > 1:
                        self.imprecise.append(group)
                    continue
                stop = start + next_count(stop - start, growth)
                self.stops[group.path] = min(stop, self.plan.reps.stop)
                going_on.append(group)
        if self.active and (absent := [name for name in self.targets if name not in self._seen]):
            known = ", ".join(dict.fromkeys(self._known))
            raise UserError(f"mcse names {absent[0]!r}, which no cell has. The measures: {known}.")
        name = f"{stops_note(self.plan.record, self.targets)}-{self.shard.index}-{self.shard.count}"
        self.store.write_note(name, {"time": time.time(), "stops": self.finished})
        self.active = going_on
        return replace(self.plan, stops=dict(self.stops)) if going_on else None

    @property
    def notice(self) -> str:
        """A sentence on the cells that did not become precise enough, if there are any."""
        if not self.imprecise:
            return ""
        count, first = sum(len(group.cells) for group in self.imprecise), self.imprecise[0]
        example = grid.spelled({"setting": first.setting.name} | first.cell(0))
        return (
            f"After all {len(self.plan.reps):,} replications, the wanted Monte Carlo error is not "
            f"assured in {count} cell{'s' if count > 1 else ''}, such as {example}. Raise reps."
        )
