"""Rows in the store's form."""

import numpy as np
import pyarrow as pa

from pmt._runtime.targets import Record
from pmt.simulation.define.contracts import KEPT, TEXT
from pmt.simulation.define.grid import label
from pmt.simulation.define.plan import Columns, Group

_TYPES = {
    str: pa.string(),
    int: pa.int64(),
    float: pa.float64(),
    bool: pa.bool_(),
    bytes: pa.binary(),
}
# Every file has these, whatever its kind and format.
REQUIRED = {
    "setting",
    "setting_id",
    "seed",
    "rep",
    "estimator",
    "estimator_id",
    "status",
    "message",
}


def _slot_columns(group: Group, slot: int) -> Record:
    cell, e = divmod(slot, len(group.estimators))
    setting, estimator = group.setting, group.estimators[e]
    keys = {"setting": setting.name, "setting_id": setting.id, "seed": group.seed}
    return (
        keys | {"estimator": estimator.stored_name, "estimator_id": estimator.id} | group.cell(cell)
    )


def _type_of(column: str) -> type:
    return str if column.startswith(TEXT) else bytes if column.startswith(KEPT) else float


def table(
    group: Group, columns: Columns, fits: list[tuple[int, int]], results: list[list[Record]]
) -> pa.Table:
    """Return the rows of these `fits`, each a replication and a slot.

    What the rows hold beyond `columns` must be numbers; or text or bytes, if its name says so.
    """
    rows = [row for fit in results for row in fit]
    reps, slots = np.array(fits).repeat(list(map(len, results)), axis=0).T
    by_slot = [_slot_columns(group, slot) for slot in range(group.slots)]
    given = dict.fromkeys(name for keys in dict.fromkeys(map(tuple, rows)) for name in keys)
    arrays = {}
    further = {name: _type_of(name) for name in given if name not in columns}
    for name, kind in (columns | further).items():
        if name == "rep":
            arrays[name] = pa.array(reps, pa.int64())
        elif name in by_slot[0]:
            levels = [label(keys[name]) if kind is str else keys[name] for keys in by_slot]
            arrays[name] = pa.array(levels, _TYPES[kind]).take(slots)
        elif name in given:
            arrays[name] = pa.array([row.get(name) for row in rows], _TYPES[kind])
        else:
            arrays[name] = pa.nulls(len(rows), _TYPES[kind])
    return pa.table(arrays)
