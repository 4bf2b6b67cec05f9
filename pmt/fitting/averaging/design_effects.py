"""By how much the likelihood overstates the evidence for each column.

A column's design effect is the variance of its score, as the residuals show it, over the variance
that the model assumes. It exceeds 1 if rows depend on each other, have sampling weights, or are
noisier than the model knows.

References
----------
Rao and Scott (1981). The analysis of categorical data from complex sample surveys. Journal of the
American Statistical Association 76, 221-230.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pmt._kernels.loops.matrices import positive_inverse
from pmt.arrays import FloatArray, IntArray
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.sparse_columns import Columns

_MOST_LEVERAGE = 0.75  # of a row or a block: beyond that, its residual says nothing
_SEEN = 0.3  # a block's leverage, up to which its residual is trusted
_T_TAIL = 5.0  # with d degrees of freedom, a t of 3 is as rare as a z of 3 / sqrt(1 + this / d)
_BLOCK = 2**21  # entries of a temporary matrix


@dataclass(frozen=True)
class Dependence:
    """Each row stands for so many independent `copies`. Rows may be alike within `blocks`."""

    copies: FloatArray
    blocks: tuple[IntArray, ...] = ()  # each numbers the rows, by their group or stretch of time
    is_plain: bool = True


def _of_blocks(
    X: Columns,
    centre: FloatArray,
    members: IntArray,
    V: FloatArray,
    sums: FloatArray,
    codes: IntArray,
) -> FloatArray:
    """Return the variance of each centred column's score, from its sums over the blocks."""
    rows = np.arange(len(codes))
    blocks = sparse.csc_array((np.ones(len(codes)), (rows, codes)), (X.shape[1], codes.max() + 1))
    scores, curvatures = (sparse.csc_array(sparse.diags_array(each) @ blocks) for each in sums)
    variance, step, df = np.zeros(len(X)), max(_BLOCK // len(X), 1), 0.0
    for first in range(0, blocks.shape[1], step):
        score, curvature = scores[:, first : first + step], curvatures[:, first : first + step]
        pulls, information = X @ curvature, curvature.sum(axis=0) + 1e-300
        leverage = np.einsum("kg,kg->g", V @ pulls[members], pulls[members]) / information
        # The fit has taken the share `leverage` out of each block's mean residual.
        restored = score.sum(axis=0) / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        means = pulls / information
        within = X @ score - means * score.sum(axis=0)
        variance += ((within + (means - centre[:, None]) * restored) ** 2).sum(axis=1)
        # If it took much, what is left says little. The block's rows may then be much alike.
        unseen = np.maximum(leverage - _SEEN, 0) * information * np.diff(score.indptr)
        variance += (means - centre[:, None]) ** 2 @ unseen
        df += np.sum(1 - leverage)
    return variance * (1 + _T_TAIL / max(df, 1))


def design_effects(
    X: Columns, members: IntArray, score: FloatArray, curvature: FloatArray, dependence: Dependence
) -> tuple[FloatArray, float]:
    """Return each column's design effect; and the intercept's if the rows were independent.

    Each is the largest of HC2's and the jackknife's over the blocks. `score` and `curvature` are
    each row's, in a fit of the columns `members`.
    """
    centre = np.append(0, (X @ curvature)[1:] / curvature.sum())

    def centred_squares(weights: FloatArray) -> FloatArray:
        squares = sparse_columns.squares(X, weights)
        return squares - 2 * centre * (X @ weights) + centre**2 * weights.sum()

    copies = np.ones(len(score))
    copies[: len(dependence.copies)] = dependence.copies
    V = positive_inverse(sparse_columns.gram(X[members], curvature))
    leverage = sparse_columns.quadratic_forms(X[members], V) * curvature / copies
    of_rows = centred_squares(score**2 / copies / (1 - np.minimum(leverage, _MOST_LEVERAGE)))
    sums = np.array([score, curvature])
    of_blocks = [_of_blocks(X, centre, members, V, sums, codes) for codes in dependence.blocks]
    information = np.maximum(centred_squares(curvature), 1e-300)
    return np.max([of_rows, *of_blocks], axis=0) / information, float(of_rows[0] / information[0])
