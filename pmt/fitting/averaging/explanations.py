"""Are the largest responses outliers, or a long tail?

No small step leads from one explanation to the other. So with the slopes held, short chains start
from several, and the sampler goes on from the best.
"""

import math
from collections.abc import Iterator

import numpy as np

from pmt._kernels.loops import row_model
from pmt._kernels.loops.row_model import (
    DISPERSION,
    FOLLOWS,
    INFLATED,
    PLACE,
    SCATTERED,
    WIDTH,
    Rows,
)
from pmt._kernels.loops.vectors import quantile
from pmt.arrays import FloatArray, Mask
from pmt.fitting.belonging import responses

_FIRST_SHARES = (0.04, 0.12, 0.2)  # of the largest residuals, which are taken for outliers
_FIRST_WIDTH, _FIRST_EXCESS = 0.1, 0.2
_STEPS = 20  # of each chain, of which the second half is scored
_PRICE = 4.0  # in log-likelihood: about what integrating over the inflated outliers' share costs
_MOST_ROWS = 4000


def _taking_for_inflated(
    rows: Rows, now: FloatArray, eta: FloatArray, are_suspect: Mask
) -> Iterator[tuple[FloatArray, float]]:
    """Yield parameters, and a shift of eta, under which the suspects are inflated outliers."""
    y = np.exp(rows.y) if rows.family == row_model.GAMMA else rows.y
    wrong, kept = rows.frequencies * are_suspect, rows.frequencies * ~are_suspect
    if not (wrong.any() and kept @ y > 0):
        return
    shift = math.log(kept @ y / (kept @ np.exp(eta))) if not len(rows.zeros) else 0.0
    for follows in (1.0, 0.0):
        tried = now.copy()
        tried[[SCATTERED, WIDTH, FOLLOWS]] = 0.0, _FIRST_WIDTH, follows
        tried[INFLATED] = np.clip(wrong.sum() / rows.n, *rows.limits[INFLATED])
        logs = np.log(y + 1e-300) - follows * (eta + shift)
        place = quantile(logs, wrong, 0.5)
        tried[PLACE] = max(place, row_model.least_place(rows, tried) + _FIRST_EXCESS)
        yield tried, shift


def explain(rows: Rows, now: FloatArray, eta: FloatArray) -> tuple[FloatArray, float]:
    """Return the parameters of the best explanation at this `eta`, and a shift of eta with them."""
    eta = np.clip(eta, -100, 100)
    residuals = (rows.y if rows.family == row_model.GAMMA else np.log(rows.y + 1e-300)) - eta
    if len(eta) > _MOST_ROWS:
        order = np.lexsort((eta.round(9), residuals.round(9)))
        kept = order[rows.frequencies[order] > 0][:: -math.ceil(len(eta) / _MOST_ROWS)]
        rows, eta, residuals = responses.thinned(rows, kept), eta[kept], residuals[kept]
    sums = np.zeros((4, len(eta)))
    row_model.add_row_sums(rows, now, eta, sums)
    suspects = [(sums[row_model.REGULAR] < 0.5) & (residuals > 0)]
    if now[DISPERSION] > 0:
        cuts = (quantile(residuals, rows.frequencies, 1 - share) for share in _FIRST_SHARES)
        suspects += [residuals > cut + 1e-9 for cut in cuts]
    starts = [
        start for marked in suspects for start in _taking_for_inflated(rows, now, eta, marked)
    ]
    if not starts:
        return now, 0.0
    ends = []
    for parameters, shift in [(now.copy(), 0.0), *starts]:
        shifted, rng, scores = eta + shift, np.zeros(1, int), []
        for _ in range(_STEPS):
            score = row_model.draw_rows(rows, parameters, shifted, rng)[1]
            price = _PRICE * np.count_nonzero(parameters[[INFLATED]])
            scores.append(score + row_model.log_prior(rows, parameters) - price)
        ends.append((round(np.mean(scores[_STEPS // 2 :]), 6), parameters, shifted[0] - eta[0]))
    return max(ends, key=lambda end: end[0])[1:]
