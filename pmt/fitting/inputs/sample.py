"""Data that have passed the checks."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.inputs.frames import Coding, DesignMatrix


@dataclass(frozen=True)
class Sample:
    """n rows. The weights are not negative, and count rows."""

    X: DesignMatrix  # (n, p)
    y: FloatArray
    weights: FloatArray
    offset: FloatArray
    coding: Coding | None = None  # how the columns of a data frame became those of X
    groups: ArrayLike | None = None  # for the folds
    trials: FloatArray | None = None  # of a transformed loss, if they vary by row

    def take(self, rows: IntArray | Mask) -> "Sample":
        """Return some of the rows."""
        trials = None if self.trials is None else self.trials[rows]
        return Sample(
            self.X[rows], self.y[rows], self.weights[rows], self.offset[rows], trials=trials
        )
