"""What Python hands to the kernels.

The design `X` is stored transposed: `X[j]` is column j, `X[0]` is the column of ones, and a
coefficient vector `beta` begins with the intercept. Rows are padded, with weight zero, to a
multiple of the vector width.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmt.solver.simd import WIDTH

Array = NDArray[Any]

BISQUARE, SMOOTH, SQUARES, POISSON, LOGISTIC, GAMMA, QUASI = range(7)
ELASTIC_NET, SCAD, MCP, BRIDGE, SIGN = range(5)


class Table(NamedTuple):
    """A function of eta: cubic pieces on a uniform grid, and a formula beyond each end.

    A row of `tails` is (edge, a, b, c, gap, rate), for
    `a + b eta + c exp(eta / 2) + gap exp(-rate |eta - edge|)`.
    """

    pieces: Array
    tails: Array
    pieces_per_unit: float


class Loss(NamedTuple):
    """A loss bound to a sample. `solver.loss` says what `data` and `constant` hold."""

    kind: int
    constant: float
    data: Array
    table: Table
    offset: Array
    weights: Array  # sum to 1


class Penalty(NamedTuple):
    """`shape` is the l1 ratio, SCAD's a, MCP's gamma or the bridge exponent."""

    kind: int
    shape: float
    factors: Array  # 0 for the intercept


class Limits(NamedTuple):
    """When one solve stops. `max_members` caps the working set; 0 keeps the start's support."""

    tol: float
    max_iter: int
    max_members: int


class Solutions(NamedTuple):
    """One solution a row. An objective of infinity marks a row not yet solved."""

    betas: Array
    objective: Array
    loss: Array
    df: Array
    converged: Array
    n_iter: Array

    @classmethod
    def starting_at(cls, betas: Array) -> "Solutions":
        """Wrap `betas`, which the kernels overwrite."""
        m = len(betas)
        values = np.empty((3, m))
        values.fill(np.inf)
        flags, counts = np.zeros(m, np.bool_), np.zeros(m, np.int64)
        return cls(betas, values[0], values[1], values[2], flags, counts)


class StopRule(NamedTuple):
    """Where a path ends, in terms of the criterion `mean loss + price * df`.

    Margins say how far the criterion may rise above its best so far, in degrees of freedom.
    """

    price: float
    margin: float
    empty_margin: float  # applies while the best model is the empty one
    full_df: float  # no model can have more
    saturated_df: float
    earliest: int  # the path goes on at least to this strength


# Entries of Workspace.state.
SIZE, FACE_SIZE, GRAM_AGE, FACTOR_AGE, ITERATIONS = range(5)
OBSOLETE = -1  # an age
# Entries of Workspace.totals.
MEAN_LOSS, OBJECTIVE = range(2)
# Rows of Workspace.rows and Workspace.trial.
ETA, VALUE, SLOPE, CURVATURE = range(4)
# Rows of Workspace.local, each with one entry for each member of the working set.
CENTRE, DIAGONAL, FACTOR, CURRENT, PROPOSED, GRADIENT, OLD_GRADIENT = range(7)
MODEL_GRADIENT, STEP, PRODUCT, SCRATCH, PIVOTS = range(7, 12)
# Rows of Workspace.index.
EVERY, MEMBERS, IS_MEMBER, FACE, CHOSEN = range(5)


class Workspace(NamedTuple):
    """All the memory that the kernels use. Few arrays, since each adds to the cost of a call."""

    state: Array
    totals: Array
    rows: Array
    trial: Array
    gradient: Array
    local: Array
    index: Array  # type: ignore[assignment]
    weighted: Array  # the working set's columns, centred and weighted
    gram: Array
    factor: Array

    @classmethod
    def for_design(cls, X: Array) -> "Workspace":
        """Allocate for `X`. The square matrices follow the smaller of its two sides."""
        columns, n = X.shape
        length = padded(columns)
        side = padded(min(columns, n + n // 2 + 16))
        side += WIDTH * (side % 32 == 0)  # a power-of-two stride would thrash the cache
        index = np.zeros((5, length), np.int64)
        index[EVERY] = np.arange(length)
        local = aligned(12, length)
        local.fill(0.0)
        return cls(
            np.zeros(5, np.int64), np.zeros(2), aligned(4, n), aligned(4, n), np.zeros(columns),
            local, index, aligned(side, max(n, side)), aligned(side, side), aligned(side, side),
        )  # fmt: skip


def padded(length: int) -> int:
    """Round up to a multiple of the vector width."""
    return -(-length // WIDTH) * WIDTH


def aligned(rows: int, columns: int) -> Array:
    """Return an uninitialised matrix that begins on a cache line."""
    block = np.empty(rows * columns + WIDTH)
    skip = -(block.__array_interface__["data"][0] // 8) % WIDTH
    return block[skip : skip + rows * columns].reshape(rows, columns)
