"""A table in one canonical form: its distinct rows, sorted by their contents, each with a count.

So the order of the lines cannot matter, nor whether equal rows are written out or counted.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmt.arrays import FloatArray, IntArray
from pmt.inference.units import Units
from pmt.tables.dataset import Dataset

# Rows are copies if so many patterns of variables, and this share of them, have only one count.
_FEWEST_PATTERNS, _MOSTLY = 5, 0.8
# Copies of a row, on average. Fewer than the first hardly narrow an interval. With more than the
# second, a model would fit each row's own noise.
_FEWEST_COPIES, _MOST_COPIES = 1.2, 5


@dataclass(frozen=True, kw_only=True)
class DistinctRows(Dataset):
    """`row_of_line` tells which of these rows each line of the table has become.

    If `are_copies`, the cases that make up a row are evidently not independent.
    """

    row_of_line: pd.Series
    are_copies: bool


def _alphabetical(names: pd.Index) -> IntArray:
    """Return the rank of each name."""
    return np.argsort(np.argsort(names.map(str).to_numpy()))


def _keys(data: Dataset, groups: IntArray | None) -> Iterator[FloatArray | IntArray]:
    """Yield all but the count that tells rows apart. Names come last, and so only break ties."""
    yield data.offset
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


def _ranks(keys: Iterable[FloatArray | IntArray], n: int) -> IntArray:
    """Number `n` rows from 0 in the order of their keys. Equal rows share a number."""
    ranks = np.zeros(n, int)
    for key in keys:
        if ranks.max() + 1 < n:
            distinct, codes = np.unique(key, return_inverse=True)
            ranks = np.unique(ranks * len(distinct) + codes, return_inverse=True)[1]
    return ranks


def _are_copies(y: FloatArray, counts: FloatArray, patterns: IntArray) -> bool:
    """Tell whether distinct rows that have several cases nearly never share their `patterns`.

    Independent cases with the same variables would differ in their counts, at least where those are
    not the commonest one.
    """
    commonest = pd.Series(counts).groupby(y).sum().idxmax()
    is_judged = (np.bincount(patterns, counts) > 1) & (np.bincount(patterns, y != commonest) > 0)
    is_constant = np.bincount(patterns)[is_judged] == 1
    return bool(is_constant.sum() >= _FEWEST_PATTERNS and is_constant.mean() > _MOSTLY)


def distinct_rows(data: Dataset) -> DistinctRows:
    """Sort the rows, and merge those that are equal. Many copies of each count as its weight."""
    units, groups, names = data.units, None, data.group_names
    if units.groups is not None and names is not None:
        ranks = _alphabetical(names)
        groups, names = ranks[units.groups], names[np.argsort(ranks)]
    patterns = _ranks(_keys(data, groups), len(data.y))
    rows = _ranks([data.y, patterns], len(data.y))
    first = np.unique(rows, return_index=True)[1]
    counts = np.bincount(rows, units.counts).astype(float)
    survey, assumed = units.survey[first], data.assumed
    are_copies = counts.max() > 1 and _are_copies(data.y[first], counts, patterns[first])
    if are_copies and counts.mean() > _MOST_COPIES:
        assumed = [
            *assumed,
            f"The {counts.sum():,.0f} cases are copies of {len(first):,} rows: those that agree in "
            "all else have the same count too. So they are not taken to be independent. Each row "
            "counts once, with its number of copies as a sampling weight. If a count is the total "
            "of several cases, give their number as data.exposure.",
        ]
        survey = survey * counts / np.mean(survey * counts)
        counts, are_copies = np.ones(len(first)), False
    merged = Units(
        counts,
        survey,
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
        assumed=assumed,
        hints=data.hints,
        row_of_line=pd.Series(rows, data.table.index),
        are_copies=bool(are_copies) and counts.mean() > _FEWEST_COPIES,
    )
