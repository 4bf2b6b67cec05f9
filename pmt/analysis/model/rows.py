"""A table in one canonical form: its distinct rows, sorted by their contents, each with a count.

So the order of the lines cannot matter, nor whether equal rows are written out or counted.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmt.arrays import FloatArray, IntArray
from pmt.inference.units import Units
from pmt.tabular.dataset import Dataset


@dataclass(frozen=True, kw_only=True)
class DistinctRows(Dataset):
    """`row_of_line` tells which of these rows each line of the table has become."""

    row_of_line: pd.Series


def _alphabetical(names: pd.Index) -> IntArray:
    """Return the rank of each name."""
    return np.argsort(np.argsort(names.map(str).to_numpy()))


def _keys(data: Dataset, groups: IntArray | None) -> Iterator[FloatArray | IntArray]:
    """Yield all that tells rows apart. Names come last, so that they only break ties."""
    yield from (data.y, data.offset)
    if data.units.time is not None:
        yield data.units.time
    columns = [data.table[name] for name in sorted(data.table)]
    yield from (column.to_numpy() for column in columns if column.dtype == float)
    yield data.units.survey
    for factor in (column.cat for column in columns if column.dtype != float):
        yield _alphabetical(factor.categories)[factor.codes]
    if groups is not None:
        yield groups
    yield from data.other_groupings.values()


def distinct_rows(data: Dataset) -> DistinctRows:
    """Sort the rows, and merge those that are equal."""
    units, groups, names = data.units, None, data.group_names
    if units.groups is not None and names is not None:
        ranks = _alphabetical(names)
        groups, names = ranks[units.groups], names[np.argsort(ranks)]
    rows = np.zeros(len(data.y), int)
    for key in _keys(data, groups):
        if rows.max() + 1 < len(rows):
            distinct, codes = np.unique(key, return_inverse=True)
            rows = np.unique(rows * len(distinct) + codes, return_inverse=True)[1]
    first = np.unique(rows, return_index=True)[1]
    merged = Units(
        np.bincount(rows, units.counts).astype(float),
        units.survey[first],
        None if groups is None else groups[first],
        None if units.time is None else units.time[first],
    )
    return DistinctRows(
        table=data.table.iloc[first],
        y=data.y[first],
        offset=data.offset[first],
        units=merged,
        roles=data.roles,
        account=data.account,
        left_out=data.left_out,
        dates=None if data.dates is None else data.dates.iloc[first],
        group_names=names,
        other_groupings={name: codes[first] for name, codes in data.other_groupings.items()},
        assumed=data.assumed,
        hints=data.hints,
        row_of_line=pd.Series(rows, data.table.index),
    )
