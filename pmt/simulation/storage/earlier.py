"""Fits that a setting had before its measures changed, and that need not be computed again."""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from pmt._runtime.targets import Record
from pmt.simulation.define.contracts import KEPT
from pmt.simulation.define.plan import Group
from pmt.simulation.storage.store import Store

_SAME = ("version", "intervals", "skip_intervals")  # keys under `study` that bear on a fit


def earlier_tables(store: Store, runs: list[Record], group: Group) -> Iterator[pa.Table]:
    """Yield the kept fits of a group under other ids of its setting, without their measures.

    Each has a checksum of its sample, by which a worker tells whether it still serves.
    """
    setting, seen = group.setting, {group.setting.id}
    for then in (run["plan"]["settings"].get(setting.name) for run in runs):
        if then is None or then["id"] in seen:
            continue
        seen.add(then["id"])
        if all(then["study"].get(key) == setting.study.get(key) for key in _SAME):
            folder = store.folder(replace(group, setting=replace(setting, id=then["id"])))
            for table in store.read(folder):
                if f"{KEPT}sample" in table.column_names:
                    measures = set(then["study"].get("measures", ())) & set(table.column_names)
                    kept = table[f"{KEPT}sample"].is_valid()
                    yield table.drop_columns([*measures, "setting_id"]).filter(kept)
