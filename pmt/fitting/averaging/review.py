"""Once the chain has found the mean, ask whether the rows that it sets aside are outliers.

They may be a rare level, a noisier group, or a tail that the family lacks. Then it is settled which
rows belong, and the mean is fitted to those by the family's quasi-likelihood, which is right
whatever their shape.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pmt._kernels.loops import row_model
from pmt._kernels.loops.row_model import DISPERSION, REGULAR
from pmt._kernels.loops.vectors import quantile
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.belonging import levels, responses, shapes, spread
from pmt.fitting.belonging.bins import BinnedResiduals
from pmt.fitting.belonging.responses import RowModel
from pmt.fitting.dispersion import median_scale
from pmt.fitting.search.data.standardized import Standardized

_SCALES_OF_COUNTS = (0.2, 2.0)  # of the log of the noise in their means, for the bins


class Review(NamedTuple):
    """What was found. If the sampler's model of the rows will do, `belongs` is None."""

    beta: FloatArray
    belongs: Mask | None = None
    precision: FloatArray | float = 1.0  # each row's weight, which is below 1 in a noisier group
    doubt: tuple[float, float] = (0.0, 0.0)  # the shifts of eta under rival explanations


def _standardized(
    model: RowModel, eta: FloatArray, spreads: FloatArray
) -> tuple[FloatArray, float]:
    """Return the residuals in units of a robust scale, and that scale."""
    rows = model.rows
    if rows.family == row_model.COUNTS:
        scale = float(np.clip(math.sqrt(model.parameters[DISPERSION]), *_SCALES_OF_COUNTS))
        return (np.log(np.maximum(rows.y, 1)) - eta) / scale, scale
    residuals, least = (rows.y - eta) / spreads, math.sqrt(rows.limits[DISPERSION, 0])
    if rows.family == row_model.BINOMIAL:  # on the scale where the variance is 1
        trials = np.maximum(rows.trials, 1e-300)
        seen, expected = np.arcsin(np.sqrt([(rows.y / trials).clip(0, 1), special.expit(eta)]))
        residuals, least = 2 * np.sqrt(trials) * (seen - expected), 1.0
    centre, scale = median_scale(residuals, rows.frequencies)
    return (residuals - centre) / max(scale, least), max(scale, least)


def _by_shape(
    model: RowModel,
    eta: FloatArray,
    regular: FloatArray,
    spreads: FloatArray,
    *,
    tries_own_shape: bool,
) -> shapes.Verdict:
    """Judge the rows under shapes with a free skew and tail. Those at a tie are not judged."""
    rows, (z, scale) = model.rows, _standardized(model, eta, spreads)
    is_tied = responses.tied(rows)
    weights = rows.frequencies * ~is_tied
    if len(rows.zeros):  # a zero counts as far as it is no extra one
        densities = row_model.regular_densities(rows, eta, model.parameters[DISPERSION])
        weights = weights * np.clip(1 - (rows.y == 0) * rows.zeros / densities, 0, 1)
    if is_tied.any():
        centre, width = median_scale(z, weights)
        z, scale = (z - centre) / max(width, 1), scale * max(width, 1)
    z = np.where(weights > 0, z, 0.0)
    has_logs, y = rows.family in (row_model.COUNTS, row_model.GAMMA), None
    if rows.family == row_model.COUNTS:
        y = rows.y
    binned = BinnedResiduals.of(z, weights, scale if has_logs else None, y)
    suspects = weights * (1 - regular) + 1e-9 * weights * np.abs(z)
    side = 1 if suspects @ np.sign(z) >= 0 else -1
    suspected = quantile(z, suspects * (side * z >= 0), 0.5)
    verdict = shapes.judge(binned, suspected or side, tries_own_shape=tries_own_shape)
    return verdict._replace(
        belongs=verdict.belongs | is_tied, rivals=[each | is_tied for each in verdict.rivals]
    )


def review(
    data: Standardized,
    factors: list[IntArray],
    model: RowModel,
    beta: FloatArray,
    regular: FloatArray,
) -> Review:
    """Review a draw of the chain. `regular` has each row's probability in its last sweeps."""
    rows, spreads = model.rows, None
    is_continuous = rows.family in (row_model.GAUSSIAN, row_model.GAMMA)
    has_trials = responses.has_many_trials(rows)
    has_outliers = (rows.frequencies * (regular < 0.5)).any()
    if responses.are_labels(rows):
        return Review(beta)  # a label has no tail, and no effect is too large for it
    with_levels = levels.with_effects(data, factors, model, beta) if has_outliers else None
    if with_levels is not None:
        beta, regular = with_levels, model.sums(data.eta(with_levels))[REGULAR]
    eta, is_tied = data.eta(beta), responses.tied(rows).any()
    is_free = responses.is_free(rows, DISPERSION)
    if is_continuous and is_free and not is_tied:
        spreads = spread.spreads(data, eta - data.offset, rows.y - eta, rows.frequencies)
    has_shape = has_trials or (is_free and model.parameters[DISPERSION] > 0)
    is_unlike = is_tied or spreads is not None or (has_trials and has_outliers)
    belongs, doubt, precision = regular >= 0.5, (0.0, 0.0), np.ones(len(eta))
    if spreads is not None:
        precision = np.minimum(spread.WIDER / spreads, 1.0) ** 2
    if has_shape and (has_outliers or spreads is not None):
        scales = np.ones(len(eta)) if spreads is None else spreads
        verdict = _by_shape(model, eta, regular, scales, tries_own_shape=not is_unlike)
        if not verdict.is_own_shape:
            belongs, is_unlike = verdict.belongs, True
        shifts = np.array([model.level(eta, each) for each in (belongs, *verdict.rivals)])
        doubt = shifts.min() - shifts[0], shifts.max() - shifts[0]
    if not is_unlike and with_levels is None:
        return Review(beta, doubt=doubt)
    beta = beta.copy()
    beta[0] += model.level(eta, belongs)
    return Review(beta, belongs, precision, doubt)
