"""What could make an estimate vary more than its model says. An effect must be clear under each."""

import numpy as np

from pmt.arrays import FloatArray
from pmt.inference.jackknife import UNKNOWN, Jackknife, VarianceEstimate, Whitened
from pmt.inference.serial import Serial
from pmt.inference.units import FEWEST_GROUPS, Units

_MOST_BETWEEN = 0.5  # of an estimate's variance, between a few series


class Dependence:
    """Rows or groups of unequal variance, and effects that last in time."""

    def __init__(self, rows: Whitened, units: Units) -> None:
        self.rows, self.units, time = rows, units, units.time
        self.has_few_groups = 0 < units.n_groups < FEWEST_GROUPS
        groups = None if self.has_few_groups else units.groups
        self.sources: list[Jackknife | Serial] = [Jackknife(rows, groups)]
        if time is not None and np.ptp(time) > 0:
            self.sources.append(Serial(rows, time))
            if units.n_groups > 1 and self.has_few_groups:
                self.sources.append(Serial(rows, time, units.groups))

    def _compares_groups(self, directions: FloatArray) -> bool:
        rows, groups = self.rows, self.units.groups
        assert groups is not None
        weighted = rows.counts * rows.loadings
        sums = np.array(
            [np.bincount(groups, weighted * direction) for direction in (rows.Q @ directions).T]
        )
        between = np.sum(
            sums**2 / np.maximum(np.bincount(groups, weighted * rows.loadings), 1e-300)
        )
        return bool(self.units.n_groups > 1 and between > _MOST_BETWEEN * directions.shape[1])

    def estimates(self, directions: FloatArray) -> list[VarianceEstimate]:
        """Return each source's variance in these directions; `UNKNOWN` if the rows cannot tell."""
        if self.rows.df < 1 or self.units.has_too_few_groups:
            return [UNKNOWN]
        if self.has_few_groups and self._compares_groups(directions):
            return [UNKNOWN]
        return [source.estimate(directions) for source in self.sources]
