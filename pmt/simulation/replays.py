"""One stored replication again: its sample, its truth and its fitted model."""

import math
import warnings
from collections.abc import Iterable
from functools import cached_property
from os import PathLike
from pathlib import Path

import pandas as pd

from pmt.arguments import whole_number
from pmt.arrays import FloatArray
from pmt.exceptions import UserError
from pmt.runtime.targets import Record
from pmt.simulation import replicate, sampling
from pmt.simulation.columns import label, level_key
from pmt.simulation.competitors import Estimator
from pmt.simulation.entries import Entry, make_importable
from pmt.simulation.plan import Group, Plan
from pmt.simulation.store import Store, metadata

_TOLERANCE = 1e-3  # as in `make verify`


class Replay:
    """The model is fitted when it is first asked for, in this process, so a debugger can follow.

    Attributes
    ----------
    X, y
        The sample, with its outliers.
    truth, estimate : ndarray of shape (p + 1,)
        The intercept, then the slopes.
    model
        The fitted estimator. A function's result is in its `intercept_` and `coef_`.
    stored : Series
        The row of the store.
    """

    def __init__(self, group: Group, cell: int, entry: Entry, rep: int, stored: Record) -> None:
        with sampling.globals_restored():
            self._replication = sampling.Replication(group, group.design(), rep)
            self._sample = self._replication.sample(*group.cells[cell])
        self.X, self.y = (array.copy(order="K") for array in self._sample)
        self.truth, self.stored, self._entry = self._replication.truth, pd.Series(stored), entry

    @cached_property
    def _fitted(self) -> tuple[Estimator, FloatArray]:
        entry, limits = self._entry, replicate.warm_up()
        with sampling.globals_restored(), limits.limit(limits=1):
            given = replicate.prepare(entry, entry.estimator(), self._replication, self._sample)
            given.model.fit(given.X, given.y)
        estimate = given.coefficients(len(self.truth) - 1)
        now, then = float(((estimate - self.truth) ** 2).sum()), self.stored["squared_error"]
        if not math.isclose(now, math.nan if then is None else then, rel_tol=_TOLERANCE):
            warnings.warn(
                f"The replay has the squared error {now:.6g}, but the store has {then}. The code "
                "of the estimator has changed, or it is not reproducible.",
                stacklevel=4,
            )
        return given.model, estimate

    @property
    def model(self) -> Estimator:
        """See the class."""
        return self._fitted[0]

    @property
    def estimate(self) -> FloatArray:
        """See the class."""
        return self._fitted[1]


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


def find(store: Store, plans: Iterable[Plan], rep: int, wanted: Record) -> Replay:
    """Replay the one fit that has the `wanted` values; of several variants, the first plan's."""
    rep, places = whole_number("rep", rep, least=0, error=UserError), dict[str, Record]()
    fits: dict[str, tuple[Group, int, Entry]] = {}
    for group in (group for plan in plans for group in plan.groups):
        for cell, entry in ((c, e) for c in range(len(group.cells)) for e in group.estimators):
            place = {"setting": group.setting.name, **group.cell(cell), "estimator": entry.name}
            known = group.factors | place | {"seed": group.seed}
            known |= {"setting_id": group.setting.id, "estimator_id": entry.id}
            known |= {"y0": wanted["y0"]} if "y0" in wanted and not place["epsilon"] else {}
            if all(k in known and level_key(known[k]) == level_key(v) for k, v in wanted.items()):
                key = level_key({name: level_key(value) for name, value in place.items()})
                places.setdefault(key, place)
                fits.setdefault(key, (group, cell, entry))
    _only_one(places, wanted)
    ((group, cell, entry),) = fits.values()
    rows, (epsilon, y0) = [], group.cells[cell]
    for table in store.read(store.folder(group), {rep}):
        own = {
            "rep": rep,
            "epsilon": epsilon,
            "y0": y0,
            "estimator": entry.name,
            "estimator_id": entry.id,
        }
        found = [row for row in table.to_pylist() if own.items() <= row.items()]
        probe = metadata(table, "probe", sampling.FORMAT_1_PROBE)
        if found and not sampling.same_stream(probe, sampling.probe(group)):
            raise UserError("The random stream or the design has changed, so the sample is lost.")
        rows += found
    if not rows:
        raise UserError(f"Replication {rep} of that cell is not in the store. They count from 0.")
    return Replay(group, cell, entry, rep, min(rows, key=lambda row: row["status"] == "failed"))


def replay(out: str | PathLike[str], rep: int, **which: object) -> Replay:
    """Give back a replication that is stored under `out`.

    `which` holds the `setting`, the `estimator` and the factors (such as `n`), as far as they are
    needed to leave one fit. `seed`, `setting_id` and `estimator_id` pick an earlier variant.
    """
    store = Store(Path(out).expanduser(), repair=False)
    runs = store.runs()
    make_importable([Path(folder) for run in runs for folder in run.get("folders", ())])
    wanted = {k: v.item() if hasattr(v, "item") else v for k, v in which.items()}
    return find(store, (Plan.from_record(run["plan"]) for run in runs), int(rep), wanted)
