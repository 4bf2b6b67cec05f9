"""The likelihood of counts with a share of outliers; `objective.mixture` defines the model.

Every vector has one entry for each row, and need not be padded.
"""

import math

from pmt.arrays import FloatArray
from pmt.solver.jit import kernel
from pmt.solver.loss import exp

_SHARE_STEPS, _SHARE_TOL = 30, 1e-3  # Newton's method for the share takes about five
_CLEAR_ODDS = 0.1  # the share starts at that of the rows with lower odds of being regular
_LARGEST_CUT = 0.2  # a step leaves at least this much of the share


@kernel
def best_share(odds: FloatArray, weights: FloatArray, most: float) -> float:
    """Maximise the likelihood, which is concave in the share, given f / g in each row."""
    n, clear, slope_at_zero = 0.0, _CLEAR_ODDS, 0.0
    for i in range(len(odds)):
        n += weights[i]
        clear += weights[i] * (odds[i] < _CLEAR_ODDS)
        slope_at_zero += weights[i] * (1.0 - odds[i]) / odds[i]
    if slope_at_zero <= 0.0:
        return 0.0
    share = min(clear / n, most)
    for _ in range(_SHARE_STEPS):
        slope, bend = 0.0, 0.0
        for i in range(len(odds)):
            term = (1.0 - odds[i]) / (odds[i] + share * (1.0 - odds[i]))
            slope += weights[i] * term
            bend += weights[i] * term * term
        before, share = share, min(max(share + slope / bend, _LARGEST_CUT * share), most)
        if abs(share - before) <= _SHARE_TOL * share:
            break
    return share


@kernel
def estimate(
    log_f: FloatArray, log_g: FloatArray, weights: FloatArray, most: float, regular: FloatArray
) -> tuple[float, float]:
    """Return the share and its log-likelihood. If the share is positive, fill `regular`."""
    odds = regular
    for i in range(len(odds)):
        odds[i] = exp(log_f[i] - log_g[i])
    share, total = best_share(odds, weights, most), 0.0
    for i in range(len(odds) if share > 0.0 else 0):
        both = (1.0 - share) * odds[i] + share
        total += weights[i] * (math.log(both) + log_g[i])
        regular[i] = (1.0 - share) * odds[i] / both
    return share, total
