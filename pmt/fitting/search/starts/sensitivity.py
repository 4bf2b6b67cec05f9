"""Robust starting values: the paper's two stages, and a forward search that complements them.

All are sparse whatever the penalty, since a dense fit to half of a wide sample predicts the
other half too poorly to expose its outliers. `loops.sensitivity` has the two stages.
"""

import numpy as np

from pmt._kernels.loops.sensitivity import StartProblems, two_stages
from pmt.arrays import FloatArray
from pmt.fitting import progress
from pmt.fitting.objective.losses import Transformed
from pmt.fitting.search.problem import Problem
from pmt.fitting.search.starts.forward import forward_search

_FRACTIONS = (0.3, 0.03)  # LST's strengths, as shares of the one that empties its own model
_CANDIDATE_ROWS_PER_COLUMN = 5  # so that half of the rows still determine a candidate


def stages_of(mt: Problem, support: int, components: int | None) -> StartProblems:
    """Set up the two stages, for candidates with up to `support` penalized columns."""
    assert isinstance(mt.loss, Transformed)
    data = mt.data
    return StartProblems(
        mt=mt.bound,
        lst=Problem(data, Transformed(mt.loss.family)).variant(),
        central_range=mt.loss.centring.central_range,
        empty=mt.intercepts()[0],
        starting_rows=data.starting_rows.astype(float),
        components=components or len(data.X),
        most_columns=int(np.count_nonzero(data.factors == 0)) + support,
    )


def robust_starts(mt: Problem, *, components: int | None, sparse: bool) -> FloatArray:
    """Return starting coefficients, as rows. Unless `sparse`, they may use every column."""
    data, forward = mt.data, forward_search(mt)
    generous = 2 * int(np.count_nonzero(forward)) + 4  # a lasso needs room for false columns
    support = min(generous, data.n / _CANDIDATE_ROWS_PER_COLUMN) if sparse else data.p
    stages = stages_of(mt, max(int(support), 2), components)
    top = min(float(np.abs(mt.gradient(stages.empty) * data.inverse_factors).max()), 1.0)
    progress.say("sensitivity components")
    found = (mt.call(two_stages, stages, share, share * top) for share in _FRACTIONS)
    return np.array([forward, *found])
