"""What Python hands to the kernels.

Shapes, here and in every kernel:

n   the number of rows, padded with weight zero to a multiple of the vector width
q   the number of coefficients: the intercept, then the p slopes
k   the size of the working set, that is, of the columns that the solver is now moving
m   the number of fits in a batch, or of strengths on a path

`X` is a `Matrix` of q columns, of which the first holds ones. A coefficient vector `beta` has shape
(q,). `w` is always the `Workspace`.
"""

import ctypes
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmt._kernels.compiling.hints import Flags, IndexTable, Indices, ShortIndexTable, Table, Vector
from pmt._kernels.compiling.records import Struct
from pmt._kernels.compiling.simd import WIDTH
from pmt.arrays import FloatArray

ROW_BLOCK = 336  # rows of the design whose Gram products are formed while they sit in cache
PAIRS = 16  # of steps and changes in the gradient, that `solver.quasi_newton` remembers
BY_COLUMN, BY_ROW = range(2)


@dataclass(eq=False)
class Matrix(Struct):
    """The columns. If they are dense, the other fields are empty.

    If they are sparse, column j is its stored entries less `shifts[j]`. The entries are listed
    twice, `BY_COLUMN` and `BY_ROW`.
    """

    dense: Table  # (q, n), so `dense[j]` is column j; if sparse, only the ones
    shifts: Vector  # (q,)
    starts: Indices  # of each column's entries (q + 1), and then of each row's (n + 1)
    places: ShortIndexTable  # (2, entries): each entry's row, and in the other list its column
    values: Table  # (2, entries)
    # If positive, the dense columns end in a triangle: column `full + i` is 0 above row i.
    full: int = 0

    @classmethod
    def of(cls, dense: FloatArray, full: int = 0) -> "Matrix":
        """Wrap dense columns."""
        return cls(
            dense,
            np.zeros(0),
            np.zeros(0, np.int64),
            np.zeros((2, 0), np.uint32),
            np.zeros((2, 0)),
            full,
        )


@dataclass(eq=False)
class Spline(Struct):
    """A function of eta: cubic pieces on a uniform grid, and a formula beyond each end.

    A row of `tails` is (edge, a, b, c, gap, rate), for
    `a + b eta + c exp(eta / 2) + gap exp(-rate |eta - edge|)`.
    """

    pieces: Table  # (pieces, 4): coefficients of 1, t, t^2 and t^3, for t from 0 to 1
    tails: Table  # (2, 6): below the grid, and above it
    pieces_per_unit: float


@dataclass(eq=False)
class BoundLoss(Struct):
    """A loss bound to a sample. `solver.loss` says what `data` and `constant` hold."""

    kind: int
    constant: float
    data: Table  # (as many as the loss needs, n)
    spline: Spline
    offset: Vector  # (n,)
    weights: Vector  # (n,), summing to 1


@dataclass(eq=False)
class BoundPenalty(Struct):
    """A penalty bound to the columns. `solver.penalty` says what `shape` means."""

    kind: int
    shape: float
    factors: Vector  # (q,), with 0 for the intercept


class Limits(NamedTuple):
    """When one solve stops. `max_members` caps the working set; 0 keeps the start's support."""

    tol: float
    max_iter: int
    max_members: int = 0


@dataclass(eq=False)
class Solutions(Struct):
    """One solution a row. An objective of infinity marks a row not yet solved."""

    betas: Table  # (m, q); the others have shape (m,)
    objective: Vector
    loss: Vector
    df: Vector
    converged: Flags
    n_iter: Indices

    @classmethod
    def starting_at(cls, betas: FloatArray) -> "Solutions":
        """Wrap `betas`, which the kernels overwrite."""
        m = len(betas)
        values = np.empty((3, m))
        values.fill(np.inf)
        return cls(
            betas=betas,
            objective=values[0],
            loss=values[1],
            df=values[2],
            converged=np.zeros(m, np.bool_),
            n_iter=np.zeros(m, np.int64),
        )

    def take(self, rows: slice) -> "Solutions":
        """Return a view of some of the solutions."""
        return Solutions(*(field[rows] for field in self.fields))

    @property
    def fields(self) -> tuple[np.ndarray, ...]:
        """All the arrays."""
        return self.betas, self.objective, self.loss, self.df, self.converged, self.n_iter


# Entries of Workspace.state. The face is the part of the working set that is free to move. An age
# counts the steps since the Gram matrix, or its Cholesky factor, was last computed afresh.
SIZE, FACE_SIZE, GRAM_AGE, FACTOR_AGE, ITERATIONS = range(5)
# The largest Gram matrix that Python would provide; whether it wants to hear of progress; and
# whether it has asked the kernels to stop. See `solver.host`.
MOST_SIDE, LISTENS, STOPPED = range(5, 8)
OBSOLETE = -1  # an age
# Entries of Workspace.totals.
MEAN_LOSS, OBJECTIVE = range(2)
# Rows of Workspace.rows: the linear predictor, and the loss with its derivatives in it.
ETA, VALUE, SLOPE, CURVATURE = range(4)
# Rows of Workspace.spare.
ROOT_CURVATURE, ROW_SCRATCH = range(2)
# Rows of Workspace.local, each with one entry for each member of the working set.
CENTRE, DIAGONAL, FACTOR, CURRENT, PROPOSED, GRADIENT, OLD_GRADIENT = range(7)
MODEL_GRADIENT, STEP, PRODUCT, SCRATCH, PIVOTS, UNCENTRED, CONVEXITY, SCORES = range(7, 15)
# Rows of Workspace.index.
EVERY, MEMBERS, IS_MEMBER, FACE, CHOSEN, SEAT = range(6)


@dataclass(eq=False)
class Workspace(Struct):
    """All the memory that the kernels use."""

    state: Indices
    totals: Vector
    rows: Table  # (4, n), at the current coefficients
    spare: Table  # (2, n)
    gradient: Vector  # (q,)
    local: Table  # (15, q)
    index: IndexTable  # (6, q)
    weighted: Table  # (side, at least side): a block of the working set, centred and weighted
    gram: Table  # (side, side)
    factor: Table  # (side, side)
    moves: Table  # (PAIRS, side)
    changes: Table  # (PAIRS, side)
    pairs: Table  # (2, PAIRS): each pair's inner product, and scratch space

    @classmethod
    def of(cls, columns: int, n: int, side: int, most_side: int) -> "Workspace":
        """Allocate for a working set of `side` columns."""
        index = np.zeros((SEAT + 1, padded(columns + 1)), np.int64)
        index[EVERY] = np.arange(index.shape[1])
        local, none = aligned(SCORES + 1, index.shape[1]), np.zeros((0, 0))
        local.fill(0.0)
        work = cls(
            state=np.array([0] * MOST_SIDE + [most_side, False, False], np.int64),
            totals=np.zeros(OBJECTIVE + 1),
            rows=aligned(CURVATURE + 1, n),
            spare=aligned(ROW_SCRATCH + 1, n),
            gradient=np.zeros(columns),
            local=local,
            index=index,
            weighted=none,
            gram=none,
            factor=none,
            moves=none,
            changes=none,
            pairs=np.zeros((2, PAIRS)),
        )
        work.set_side(side)
        return work

    def set_side(self, side: int) -> None:
        """Replace the square matrices."""
        side = padded(side)
        side += WIDTH * (side % 32 == 0)  # a power-of-two stride would thrash the cache
        self.weighted = aligned(side, max(min(self.rows.shape[1], ROW_BLOCK), side))
        self.gram, self.factor = aligned(side, side), aligned(side, side)
        self.moves, self.changes = aligned(PAIRS, side), aligned(PAIRS, side)
        self.pack()


@dataclass(eq=False)
class BoundProblem(Struct):
    """All that a fit needs."""

    X: Matrix
    loss: BoundLoss
    pen: BoundPenalty
    w: Workspace
    total_weight: float  # the sample size
    n_rows: int  # without the padding
    p: int  # columns that vary


def padded(length: int) -> int:
    """Round up to a multiple of the vector width."""
    return -(-length // WIDTH) * WIDTH


def aligned(rows: int, columns: int) -> FloatArray:
    """Return an uninitialised matrix that begins on a cache line."""
    block = np.empty(rows * columns + WIDTH)
    address = ctypes.addressof(ctypes.c_char.from_buffer(block))  # type: ignore[arg-type]
    skip = -(address // block.itemsize) % WIDTH
    return block[skip : skip + rows * columns].reshape(rows, columns)
