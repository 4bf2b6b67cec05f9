"""How the rows of a sample came about: in groups, over time, or by a survey."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.averaging.design_effects import Dependence
from pmt.fitting.inputs import validation
from pmt.pickling import Stored

FEWEST_GROUPS = 6  # with fewer, their spread is too uncertain for any claim
_FEWEST_EFFECTIVE = 4
_STRETCHES = 12  # of time, which are taken to be independent when variables are selected
_NEIGHBOURS = 3  # points in time, on each side of a row


def _one_for_each_row(name: str, values: ArrayLike, n: int) -> pd.Series:
    array = np.asarray(values)
    if array.shape not in ((n,), (n, 1)):
        raise ValueError(f"{name} has shape {array.shape}, but X has {n} rows.")
    column = pd.Series(array.ravel()).infer_objects()
    if (gaps := column.isna()).any():
        raise ValueError(f"{name} is missing in {gaps.sum()} rows, first at {gaps.argmax()}.")
    return column


def _times(values: ArrayLike, n: int) -> FloatArray:
    column = _one_for_each_row("time", values, n)
    if pd.api.types.is_numeric_dtype(column):
        return validation.column("time", column.to_numpy(float), n)
    try:
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        elif column.dtype.kind != "m":
            column = pd.to_datetime(column, format="ISO8601", utc=True)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"time must hold numbers, or dates such as 2024-01-31, but has {column[0]!r}."
        ) from error
    return ((column - column.min()) / pd.Timedelta(days=1)).to_numpy(float)


@dataclass(frozen=True)
class Units(Stored):
    """Each row stands for `counts` independent copies of itself. `survey` weights average 1."""

    counts: FloatArray
    survey: FloatArray
    groups: IntArray | None = None
    time: FloatArray | None = None

    @classmethod
    def read(
        cls,
        counts: FloatArray,
        survey: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> Self:
        """Check what the user gave."""
        n = len(counts)
        if survey is None and groups is None and time is None:
            return cls(counts, np.ones(n))
        weights = validation.column("survey_weight", survey, n, default=1.0)
        if weights.min() < 0 or not counts @ weights > 0:
            raise ValueError("survey_weight must not be negative, nor be zero in every row.")
        counts = counts * (weights > 0)
        codes = None if groups is None else pd.factorize(_one_for_each_row("groups", groups, n))[0]
        weights = weights / np.average(weights, weights=counts)
        return cls(counts, weights, codes, None if time is None else _times(time, n))

    def take(self, rows: Mask | IntArray) -> "Units":
        """Return the weights, groups and times of some rows."""
        groups = None if self.groups is None else self.groups[rows]
        time = None if self.time is None else self.time[rows]
        return Units(self.counts[rows], self.survey[rows], groups, time)

    @property
    def weights(self) -> FloatArray:
        """Each row's weight in a fit."""
        return self.counts * self.survey

    @property
    def effective_weights(self) -> FloatArray:
        """The rows' weights, scaled to sum to Kish's effective size of the sample."""
        return self.weights * self.weights.sum() / (self.weights @ self.survey)

    @property
    def is_plain(self) -> bool:
        """Whether the rows are independent, and were equally likely to be sampled."""
        is_even = np.ptp(self.survey[self.counts > 0]) == 0
        return bool(self.groups is None and self.time is None and is_even)

    def dependence(self) -> Dependence:
        """Return how the rows may resemble each other: in groups, and in stretches of time."""
        blocks = []
        if self.groups is not None and (self.n_groups >= FEWEST_GROUPS or self.time is None):
            blocks.append(np.unique(self.groups, return_inverse=True)[1])
        if self.time is not None:
            steps = np.unique(self.time, return_inverse=True)[1]
            if steps.max() + 1 >= _STRETCHES or not blocks:
                blocks.append(steps * _STRETCHES // (steps.max() + 1))
        return Dependence(self.counts, tuple(blocks), self.is_plain)

    @cached_property
    def n_groups(self) -> int:
        """The number of groups; 0 if there are none."""
        return 0 if self.groups is None else len(np.unique(self.groups[self.counts > 0]))

    @property
    def has_dominant_groups(self) -> bool:
        """Whether the groups are enough, but so unequal that Kish's effective number is under 4."""
        if self.groups is None or self.n_groups < FEWEST_GROUPS:
            return False
        sizes = np.bincount(self.groups, self.weights)
        return bool(sizes.sum() ** 2 < _FEWEST_EFFECTIVE * (sizes @ sizes))

    @property
    def has_too_few_groups(self) -> bool:
        """Whether nothing can be claimed. Over time, a few series still tell of their changes."""
        return 0 < self.n_groups < FEWEST_GROUPS and self.time is None

    @cached_property
    def _cells(self) -> tuple[IntArray, IntArray]:
        """Each row's pair of a group and a time, numbered in order; and each such pair's group."""
        groups = np.zeros(len(self.counts), int) if self.groups is None else self.groups
        steps = 0 * groups if self.time is None else np.unique(self.time, return_inverse=True)[1]
        pairs, cells = np.unique(groups * (steps.max() + 1) + steps, return_inverse=True)
        return cells, pairs // (steps.max() + 1)

    def sum_of_neighbours(self, values: FloatArray) -> FloatArray:
        """For one copy of each row, sum the `values` of all other copies in its group.

        With a time, only those count that are at most three points in time away.
        """
        if self.groups is None and self.time is None:
            return np.zeros(len(values))
        cells, groups = self._cells
        totals = np.bincount(cells, self.counts * values)
        sums = totals.copy()
        for lag in range(1, _NEIGHBOURS + 1):
            is_pair = groups[:-lag] == groups[lag:]
            sums[:-lag] += is_pair * totals[lag:]
            sums[lag:] += is_pair * totals[:-lag]
        return sums[cells] - np.minimum(self.counts, 1) * values
