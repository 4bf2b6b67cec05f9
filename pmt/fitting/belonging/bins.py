"""Residuals in bins, so that the work of fitting their distribution does not grow with the rows."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pmt.arrays import FloatArray, IntArray

STEP = 0.1  # the width of a bin, in asinh of the residual
_LEAST_REACH, _MARGIN = 45, 9  # bins on each side of 0; and beyond the farthest residual


def _blurred(edges: FloatArray, sizes: FloatArray) -> FloatArray:
    """Return the likelihood of counts of these `sizes`, if their log means lie between the `edges`.

    The edges are relative to log(max(count, 1)), with a line for each count. A count measures its
    log mean as the log of a gamma variable of that shape does; a zero says only that it is small.
    """
    ratios = np.exp(np.minimum(edges, 100))
    positive = np.diff(special.gammainc(sizes, sizes * ratios)) / np.diff(edges)
    return np.where(sizes < 0.6, np.exp(-np.sqrt(ratios[:, 1:] * ratios[:, :-1])), positive)


@dataclass(frozen=True)
class BinnedResiduals:
    """Rows with about the same residual share a cell. Residuals are in units of a robust scale."""

    cells: IntArray  # each row's
    counts: FloatArray  # of the rows in each cell
    nodes: FloatArray  # asinh of the middles of the bins of the noise
    kernel: FloatArray  # (cells, bins): the likelihood of a cell, if the noise is in a bin
    log_scale: float | None  # the robust scale, if the residuals are logs

    @classmethod
    def of(
        cls, z: FloatArray, weights: FloatArray, log_scale: float | None, y: FloatArray | None
    ) -> "BinnedResiduals":
        """Bin the residuals `z`. For counts `y`, they are those of log(max(y, 1))."""
        bins = np.rint(np.arcsinh(z) / STEP)
        first = min(bins.min() - _MARGIN, -_LEAST_REACH)
        nodes = STEP * np.arange(first, max(bins.max() + _MARGIN, _LEAST_REACH) + 1)
        classes = np.zeros(len(z)) if y is None else np.rint(2 * np.log2(np.maximum(y, 0.5)))
        distinct, cells = np.unique(bins + 1j * classes, return_inverse=True)
        middles = STEP * distinct.real[:, None]
        if y is None or log_scale is None:
            kernel = 1.0 * np.isclose(middles, nodes)
        else:
            edges = np.sinh(np.append(nodes, nodes[-1] + STEP) - STEP / 2) - np.sinh(middles)
            kernel = _blurred(log_scale * edges, 2 ** (distinct.imag[:, None] / 2))
        return cls(cells, np.bincount(cells, weights).astype(float), nodes, kernel, log_scale)
