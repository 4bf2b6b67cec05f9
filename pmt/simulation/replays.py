"""Find one stored fit, to compute it again."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from pmt.arguments import whole_number
from pmt.exceptions import UserError
from pmt.runtime.targets import Record
from pmt.simulation.define import streams
from pmt.simulation.define.entries import Entry, make_importable
from pmt.simulation.define.grid import cell_key, label, level_key
from pmt.simulation.define.kinds import kind_named
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.run.replay import Replay
from pmt.simulation.storage.store import Store, metadata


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
    own = dict(zip(group.WITHIN, group.cells[cell], strict=True))
    own |= {"rep": rep, "estimator": entry.name, "estimator_id": entry.id}  # type: ignore[dict-item]
    rows = []
    for table in store.read(store.folder(group), {rep}):
        at_rep = table.filter(table["rep"].to_numpy() == rep).to_pylist()
        if found := [row for row in at_rep if own.items() <= row.items()]:
            now = group.probe(as_in_format_2=metadata(table, "format_version", 0) == 2)
            if not streams.same_stream(metadata(table, "probe", streams.FORMAT_1_PROBE), now):
                raise UserError(
                    "The random stream or the design has changed, so the sample is lost."
                )
        rows += found
    if not rows:
        raise UserError(f"Replication {rep} of that cell is not in the store. They count from 0.")
    return min(rows, key=lambda row: row["status"] == "failed")


def find(store: Store, plans: Iterable[Plan], rep: int, wanted: Record) -> Replay:
    """Replay the one fit that has the `wanted` values; of several variants, the first plan's."""
    rep, places = whole_number("rep", rep, least=0, error=UserError), dict[str, Record]()
    fits: dict[str, tuple[Group, int, Entry]] = {}
    for group in (group for plan in plans for group in plan.groups):
        for cell, entry in ((c, e) for c in range(len(group.cells)) for e in group.estimators):
            place = {"setting": group.setting.name, **group.cell(cell), "estimator": entry.name}
            known = {"seed": group.seed} | group.factors | place
            known |= {"setting_id": group.setting.id, "estimator_id": entry.id}
            if not any(group.cells[cell]):  # then the others of `WITHIN` mean nothing
                known |= {key: wanted[key] for key in group.WITHIN[1:] if key in wanted}
            if all(k in known and level_key(known[k]) == level_key(v) for k, v in wanted.items()):
                key = level_key(cell_key(place))
                places.setdefault(key, place)
                fits.setdefault(key, (group, cell, entry))
    _only_one(places, wanted)
    ((group, cell, entry),) = fits.values()
    stored = _stored_row(store, group, cell, entry, rep)
    return kind_named(group.setting.kind).Replay(group, cell, entry, rep, stored)  # type: ignore[no-any-return]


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
