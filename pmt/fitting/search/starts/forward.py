"""The start by forward selection; `loops.forward` has the method."""

from pmt._kernels.loops import forward
from pmt.arrays import FloatArray
from pmt.fitting.objective.moments import slope_moments
from pmt.fitting.search.problem import Problem

_LOSS_WIDTH = 5.5  # c, in median absolute residuals: 3.7 standard deviations at the normal


def forward_search(mt: Problem, width: float = _LOSS_WIDTH, tried: int = 3) -> FloatArray:
    """Add columns while they pay their price in EBIC, narrowing the loss as the fit improves.

    Each step refits with the `tried` columns of largest gradient, and keeps the best.
    """
    problems, empty = (mt.bound, mt.variant(mt.data.starting_rows)), mt.intercepts()[0]
    return mt.call(forward.forward_search, *problems, *slope_moments(mt.loss), empty, width, tried)
