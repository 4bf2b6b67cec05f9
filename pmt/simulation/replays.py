"""One stored fit, found and computed again."""

import contextlib
import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pmt._migrations import stores
from pmt._runtime.targets import Record
from pmt.arguments import whole_number
from pmt.exceptions import UserError
from pmt.simulation.define import streams
from pmt.simulation.define.contracts import Adapter, Fit, Trial
from pmt.simulation.define.entries import GENERAL, Entry, make_importable
from pmt.simulation.define.grid import cell_key, label, level_key
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.kinds import kind_named
from pmt.simulation.planning import plan_of
from pmt.simulation.storage.store import Store, metadata

_TOLERANCE = 1e-3  # relative: a result that differs more from the stored one is not the same


class Replay:
    """One stored fit again. It is computed when first asked for, here, so a debugger can follow.

    Attributes
    ----------
    data
        What the design drew.
    output
        What the estimator returned.
    estimate, truth
        As in a `Fit`.
    stored : Series
        The row of the store; the first, if there are several terms.
    X, y, model
        In a regression study: the sample with its outliers, and the fitted estimator. A function's
        result is in the model's `intercept_` and `coef_`.
    """

    def __init__(self, group: Group, cell: int, entry: Entry, rep: int, stored: Record) -> None:
        self._group, self._cell, self._rep = replace(group, estimators=(entry,)), cell, rep
        self.stored = pd.Series(stored, dtype=object)
        with self._adapter() as adapter:
            self.data, self.truth = adapter.sample()
        if group.setting.kind != GENERAL:
            self.X, self.y = self.data

    @contextlib.contextmanager
    def _adapter(self) -> Iterator[Adapter]:
        kind = kind_named(self._group.setting.kind)
        with streams.globals_restored(), kind.adapter(self._group, alone=True) as adapter:
            adapter.draw(self._rep, self._cell)
            yield adapter

    def _compare(self, trial: Trial, output: Any) -> list[Record]:
        """Return the rows of the fit, with a warning if the first is not the stored one."""
        if self.stored["status"] == "failed":
            return []
        rows, tracked = trial.read(output)[0], self._group.TRACKED
        for name in [tracked] if tracked else rows[0]:
            now, then = rows[0][name], self.stored.get(name)
            is_close = isinstance(then, float) and math.isclose(now, then, rel_tol=_TOLERANCE)
            if now != then and not is_close:
                warnings.warn(
                    f"The replay gives {name} = {now}, but the store has {then}. The code of the "
                    "estimator has changed, or it is not reproducible.",
                    stacklevel=5,
                )
                break
        return rows

    @cached_property
    def _fit(self) -> Fit:
        with self._adapter() as adapter:
            output = (trial := adapter.trial(0)).run()
            return trial.describe(output, self._compare(trial, output))

    @property
    def output(self) -> Any:
        """What the estimator returned."""
        return self._fit.output

    @property
    def estimate(self) -> Any:
        """The estimate; in a regression study, the intercept followed by the slopes."""
        return self._fit.estimate

    @property
    def model(self) -> Any:
        """The fitted estimator of a regression study."""
        return self._fit.model


def _only_one(found: dict[str, Record], wanted: Record) -> None:
    if len(found) == 1:
        return
    if not found:
        asked = " ".join(f"{key}={label(value)}" for key, value in wanted.items())
        raise UserError(f"No run in the store has {asked or 'any cell'}.")
    keys = dict.fromkeys(key for place in found.values() for key in place)
    levels = {k: dict.fromkeys(label(place.get(k)) for place in found.values()) for k in keys}
    listed = "; ".join(f"{k} ({', '.join(v)})" for k, v in levels.items() if len(v) > 1)
    raise UserError(f"Several stored fits match. Choose one level of each of: {listed}.")


def _stored_row(store: Store, group: Group, cell: int, entry: Entry, rep: int) -> Record:
    place: Record = dict(zip(group.WITHIN, group.cells[cell], strict=True))
    place |= {"rep": rep, "estimator": entry.stored_name, "estimator_id": entry.id}
    rows = []
    for table in store.read(store.folder(group), {rep}):
        at_rep = table.filter(table["rep"].to_numpy() == rep).to_pylist()
        if found := [row for row in at_rep if place.items() <= row.items()]:
            now = stores.probe_in_format(group, metadata(table, "format_version", 0))
            if not streams.same_stream(metadata(table, "probe", []), now):
                raise UserError(
                    "The random stream or the design has changed, so the sample is lost."
                )
        rows += found
    if not rows:
        raise UserError(f"Replication {rep} of that cell is not in the store. They count from 0.")
    return min(rows, key=lambda row: row["status"] == "failed")


def find(store: Store, plans: Iterable[Plan], rep: int, wanted: Record) -> Replay:
    """Replay the one fit that has the `wanted` values; of several versions, the first plan's."""
    rep, places = whole_number("rep", rep, least=0, error=UserError), dict[str, Record]()
    fits: dict[str, tuple[Group, int, Entry]] = {}
    for group in (group for plan in plans for group in plan.groups):
        for cell, entry in ((c, e) for c in range(len(group.cells)) for e in group.estimators):
            place = {"setting": group.setting.name, **group.cell(cell)}
            place |= {"estimator": entry.stored_name, **group.tuning_levels(entry)}
            known = {"seed": group.seed} | entry.constants | group.factors | place
            known |= {"setting_id": group.setting.id, "estimator_id": entry.id}
            known |= {"estimator": entry.name} if wanted.get("estimator") == entry.name else {}
            if not any(group.cells[cell]):  # then the others of `WITHIN` mean nothing
                known |= {key: wanted[key] for key in group.WITHIN[1:] if key in wanted}
            if all(k in known and level_key(known[k]) == level_key(v) for k, v in wanted.items()):
                key = level_key(cell_key(place))
                places.setdefault(key, place)
                fits.setdefault(key, (group, cell, entry))
    _only_one(places, wanted)
    ((group, cell, entry),) = fits.values()
    return Replay(group, cell, entry, rep, _stored_row(store, group, cell, entry, rep))


def replay(out: str | PathLike[str], rep: int, **which: object) -> Replay:
    """Give back a replication that is stored under `out`.

    `which` holds the `setting`, the `estimator` and the factors (such as `n`), as far as they are
    needed to leave one fit. `seed`, `setting_id` and `estimator_id` pick an earlier version.
    """
    store = Store(Path(out).expanduser(), repair=False)
    runs = store.runs()
    make_importable([Path(folder) for run in runs for folder in run.get("folders", ())])
    wanted = {k: v.item() if hasattr(v, "item") else v for k, v in which.items()}
    return find(store, map(plan_of, runs), int(rep), wanted)
