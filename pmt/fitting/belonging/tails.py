"""Where a cluster of leverage points might be: tails of X that stand apart from the other rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmt._kernels.loops.tails import detached
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.standardized import Standardized, quantiles
from pmt.fitting.search.starts.monotone import repeats_a_value

_FEWEST_ALIKE, _ALIKE = 4, 0.25  # rows of a clump; and their typical distance, standardized
_IDLE_COLUMNS = 5  # outside the model, that are examined
_CENTRAL = 1.5  # standardized values within this are central
_SEARCHED_ROWS, _SEARCHES, _TURNS = 2000, 6, 12  # for those columns, and for skewed directions


class Tail(NamedTuple):
    """Rows at one end of a direction in X."""

    rows: Mask
    position: FloatArray  # of every row along the direction, less the median
    gap: float  # over the distance from the median to the rows before it
    columns: IntArray  # the rows of X that make up the direction, the main one first
    is_clump: bool  # they are several, and nearly alike in every column that was examined


def _examined_columns(data: Standardized, beta: FloatArray, residuals: FloatArray) -> IntArray:
    """Return the model's quantities, and the others that go most with the `residuals`.

    Their central and outer values are scored apart, since a cluster may cancel a column's effect.
    """
    is_quantity = data.remember_of_columns(
        "quantities", lambda: ~repeats_a_value(data, data.weights > 0, 0.5)
    )
    idle = np.flatnonzero(is_quantity & (beta == 0))
    rows = np.arange(0, data.n_rows, 1 + data.n_rows // _SEARCHED_ROWS)

    def parts() -> NDArray[np.floating]:
        X = sparse_columns.dense(sparse_columns.at_rows(data.X[is_quantity], rows))[:, : len(rows)]
        both = np.array(
            [X * (np.abs(X) < _CENTRAL), np.sign(X) * (np.abs(X) >= _CENTRAL)], np.float32
        )
        return both / np.sqrt(both**2 @ data.weights[rows] + 1e-30).astype(np.float32)[..., None]

    signs, weights, scores = np.tanh(residuals[rows]), data.weights[rows], np.zeros(len(beta))
    signs = weights * (signs - np.average(signs, weights=weights))
    scores[is_quantity] = np.hypot(
        *data.remember_of_columns("parts", parts) @ signs.astype(np.float32)
    )
    best = idle[np.argsort(-scores[idle].round(9), kind="stable")[:_IDLE_COLUMNS]]
    can_be_far = is_quantity.copy()
    can_be_far[1 + data.wild_cells[1]] = True
    return np.append(np.flatnonzero(can_be_far & (beta != 0)), best)


def _skewed_directions(Z: FloatArray, weights: FloatArray) -> FloatArray:
    """Return combinations of the columns `Z` whose skewness is a local maximum, a line for each.

    The search begins at the farthest rows, as in Pena and Prieto (2001).
    """
    step = 1 + len(weights) // _SEARCHED_ROWS
    weights = weights[::step] / weights[::step].sum()
    centred = Z[:, ::step] - (Z[:, ::step] @ weights)[:, None]
    sizes, axes = np.linalg.eigh((centred * weights) @ centred.T)
    whitening = (axes / np.sqrt(np.maximum(sizes, 1e-9 * sizes[-1] + 1e-300))).T
    white = whitening @ centred
    distances = (white**2).sum(axis=0) * (weights > 0)
    farthest = np.unique(-distances.round(6), return_index=True)[1][:_SEARCHES]
    directions = white[:, farthest].T
    for _ in range(_TURNS):
        directions = ((directions @ white) ** 2 * weights) @ white.T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
    return directions @ whitening


def _is_clump(Z: FloatArray, rows: Mask, counts: FloatArray) -> bool:
    own, weights = Z[:, rows], counts[rows]
    middle = quantiles(own, weights)
    distances = np.sqrt(((own - middle[:, None]) ** 2).mean(axis=0))
    return bool(weights.sum() >= _FEWEST_ALIKE and quantiles(distances, weights)[0] < _ALIKE)


def detached_tails(
    data: Standardized, beta: FloatArray, residuals: FloatArray, counts: FloatArray, most: float
) -> Iterator[Tail]:
    """Yield different tails of at `most` so many rows, each row counting `counts` times.

    The directions are single columns, the linear predictor of `beta`, and skewed combinations of
    the columns. The standardized `residuals` of that fit say which idle columns to examine.
    """
    columns, used, seen = _examined_columns(data, beta, residuals), np.flatnonzero(counts), set()
    Z = sparse_columns.dense(data.X[columns])
    directions = np.eye(len(columns))
    if len(columns) > 1:
        directions = np.vstack([directions, beta[columns], _skewed_directions(Z, counts)])
    for direction in directions[directions.any(axis=1)]:
        position = direction @ Z / np.linalg.norm(direction)
        order = used[np.argsort(-position[used])]
        position -= position[order[np.searchsorted(counts[order].cumsum(), counts.sum() / 2)]]
        for sign in (1, -1):
            falling = order[::sign]
            cut, gap = detached(sign * position[falling], counts[falling].cumsum(), most)
            if gap == 0:
                continue
            rows = (sign * position >= cut) & (counts > 0)
            if (key := np.flatnonzero(rows).tobytes()) not in seen and counts @ rows <= most:
                seen.add(key)
                involved = np.argsort(-np.abs(direction))[: np.count_nonzero(direction)]
                yield Tail(
                    rows, sign * position, gap, columns[involved], _is_clump(Z, rows, counts)
                )
