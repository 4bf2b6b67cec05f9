"""A sample with standardized columns, laid out for the solver."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
from scipy import linalg, sparse

from pmt._kernels.loops.vectors import row_quantiles
from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.objective.penalties import Penalty
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.sparse_columns import Columns, SparseColumns
from pmt.fitting.search.data.workspace import SolverMemory

T = TypeVar("T")

_SUBSAMPLE, _SUBSAMPLE_ROWS_PER_COLUMN = 5000, 10  # rows that suffice for a start
_PIVOT_FLOOR = 1e-14  # of a column's sum of squares: about its rounding error
_DEPENDENT = 1e3  # a pivot within this factor of the floor marks a dependent column


def _kept(results: dict[Hashable, object], key: Hashable, compute: Callable[[], T]) -> T:
    if (found := results.get(key)) is None:
        found = results[key] = compute()
    return cast(T, found)


@dataclass(frozen=True)
class Standardized:
    """A sample in the layout of `solver.structures`. Constant columns are zero, with scale 0."""

    X: Columns  # (p + 1, padded rows)
    y: FloatArray
    weights: FloatArray  # sum to 1
    offset: FloatArray
    factors: FloatArray  # (p + 1,), of the penalty
    centre: FloatArray  # (p,)
    scale: FloatArray  # (p,)
    tame: Mask  # rows with no wild covariate
    n_rows: int
    n: float  # the sum of the sample's weights
    wild_cells: IntArray  # (2, cells): the rows and columns of values left out of the scale
    trials: FloatArray | None = None  # (n_rows,); see `Sample`
    full: int = 0  # see `solver.structures.Matrix`

    @cached_property
    def matrix(self) -> s.Matrix:
        """The solver's view of the columns."""
        X = self.X
        return X.for_solver if isinstance(X, SparseColumns) else s.Matrix.of(X, self.full)

    @cached_property
    def memory(self) -> SolverMemory:
        """The solver's memory."""
        return SolverMemory(self.matrix, len(self.X))

    def bind(self, loss: s.BoundLoss, penalty: Penalty) -> s.BoundProblem:
        """Return the solver's view of a problem on these data."""
        pen = self.remember(penalty, lambda: penalty.bind(self.factors))
        return s.BoundProblem(self.matrix, loss, pen, self.memory.work, self.n, self.n_rows, self.p)

    @property
    def is_tall(self) -> bool:
        """Whether a search should be frugal with passes over the rows."""
        return self.n_rows > 2 * _SUBSAMPLE

    def _rows_for_a_start(self) -> int:
        """More are needed if events are rare, the weights uneven, or the columns many."""
        (usual,) = quantiles(self.y, self.weights)
        informative = min(2 * float(self.weights @ (self.y != usual)), 1.0)
        evenness = 1 / (self.n_rows * float(self.weights @ self.weights))
        needed = max(_SUBSAMPLE, _SUBSAMPLE_ROWS_PER_COLUMN * self.p)
        return round(needed / max(informative * evenness, 1 / self.n_rows))

    @cached_property
    def _subsample(self) -> "Standardized | None":
        if not self.is_tall or 2 * (size := self._rows_for_a_start()) > self.n_rows:
            return None
        rows = np.sort(np.random.default_rng(0).choice(self.n_rows, size, replace=False))
        y, weights, offset = vectors = s.aligned(3, s.padded(size))
        vectors[:] = [[self.y[0]], [0.0], [self.offset[0]]]
        vectors[:, :size] = self.y[rows], self.weights[rows], self.offset[rows]
        share, tame = float(weights.sum()), np.zeros(len(y), bool)
        tame[:size] = self.tame[rows]
        some = replace(
            self,
            X=sparse_columns.at_rows(self.X, rows),
            y=y,
            weights=weights / share,
            offset=offset,
            tame=tame,
            trials=None if self.trials is None else self.trials[rows],
            n_rows=size,
            n=self.n * share,
        )
        vars(some).update(_subsample=None)
        return some

    @property
    def subsample(self) -> "Standardized":
        """A fixed random choice of the rows of tall data, on the same scale; or else all."""
        return self._subsample or self

    @cached_property
    def _remembered(self) -> dict[Hashable, object]:
        return {}

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute only once what several problems on these data need."""
        return _kept(self._remembered, key, compute)

    @cached_property
    def _of_columns(self) -> dict[Hashable, object]:
        return {}

    def remember_of_columns(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Like `remember`, for what `with_responses` leaves as it is."""
        return _kept(self._of_columns, key, compute)

    def _but(self, **changes: object) -> "Standardized":
        """Like `replace`, where the columns stay. Their workspace is shared."""
        other = object.__new__(Standardized)
        vars(other).update({name: getattr(self, name) for name in _OF_COLUMNS}, **changes)
        return other

    def with_responses(self, y: FloatArray) -> "Standardized":
        """Return the same rows with other responses."""
        padded = np.concatenate([y, y[:1].repeat(len(self.y) - len(y))])
        return self._but(y=padded, _of_columns=self._of_columns)

    def with_model(self, offset: FloatArray, factors: FloatArray) -> "Standardized":
        """Return the same sample with another offset and other factors of the penalty."""
        other = replace(self, offset=offset, factors=factors)
        vars(other).update(matrix=self.matrix, memory=self.memory)
        return other

    def reweighted(self, weights: FloatArray, n: float) -> "Standardized":
        """Return the same columns with other weights, which sum to 1."""
        return self._but(weights=weights, n=n)

    def eta(self, beta: FloatArray) -> FloatArray:
        """Return the linear predictor."""
        active = beta.nonzero()[0]
        is_sparse = 4 * len(active) < len(beta)  # otherwise copying the columns costs more
        return (beta[active] @ self.X[active] if is_sparse else beta @ self.X) + self.offset

    @cached_property
    def starting_rows(self) -> Mask:
        """The rows that a robust start trusts at first: the tame ones, if they are a majority."""
        return self.tame if self.weights @ self.tame > 0.5 else self.weights > 0

    @cached_property
    def p(self) -> int:
        """The number of columns that vary."""
        return int(np.count_nonzero(self.scale))

    @cached_property
    def distinct_rows(self) -> int:
        """The number of different rows with weight, their responses included."""
        sums = np.cos(np.arange(len(self.X))) @ self.X
        return len(np.unique((sums.round(9) + 1j * self.y)[self.weights > 0]))

    @cached_property
    def inverse_factors(self) -> FloatArray:
        """The reciprocals of the penalty factors, with 0 for an unpenalized column."""
        return 1 / np.where(self.factors > 0, self.factors, np.inf)

    @cached_property
    def has_even_factors(self) -> bool:
        """Whether all penalized columns have the same factor."""
        return len(np.unique(self.factors[self.factors > 0])) < 2

    @cached_property
    def penalized_columns(self) -> float:
        """The number of penalized columns, each counting as the reciprocal of its factor."""
        return float(self.inverse_factors.sum())

    @cached_property
    def inverse_scale(self) -> FloatArray:
        """The reciprocals of the scales, with 1 for the intercept and 0 for a constant."""
        return np.append(1.0, 1 / np.where(self.scale > 0, self.scale, np.inf))

    def to_original(self, betas: FloatArray) -> FloatArray:
        """Convert rows of coefficients to the scale of the user's columns."""
        result = betas * self.inverse_scale
        result[..., 0] -= result[..., 1:] @ self.centre
        result += 0.0  # no negative zeros
        return result

    def to_standard(self, beta: FloatArray) -> FloatArray:
        """Invert `to_original`."""
        return np.append(beta[0] + beta[1:] @ self.centre, beta[1:] * self.scale)

    def of_columns(self, kept: IntArray) -> "Standardized":
        """Return the sample with only these rows of `X`, of which the first is the intercept's."""
        centre, scale = self.centre[kept[1:] - 1], self.scale[kept[1:] - 1]
        return replace(self, X=self.X[kept], factors=self.factors[kept], centre=centre, scale=scale)

    def without(self, dropped: IntArray) -> "Standardized":
        """Return a copy in which these rows of `X` count as constant."""
        stays, scale, factors = np.ones(len(self.X)), self.scale.copy(), self.factors.copy()
        stays[dropped], scale[dropped - 1], factors[dropped] = 0.0, 0.0, 1.0
        if isinstance(X := self.X, SparseColumns):
            X = SparseColumns(sparse.diags_array(stays) @ X.entries, X.shifts * stays, X.n_rows)
        else:
            X = np.multiply(X, stays[:, None], out=s.aligned(*X.shape))
        return replace(self, X=X, scale=scale, factors=factors)


_OF_COLUMNS = (
    *(field.name for field in fields(Standardized)),
    *("matrix", "memory", "p", "inverse_factors", "inverse_scale", "penalized_columns"),
    "has_even_factors",
)


def quantiles(rows: FloatArray, weights: FloatArray, level: float = 0.5) -> FloatArray:
    """Return each row's lower quantile, which treats a weight exactly like a repeat."""
    return row_quantiles(np.require(np.atleast_2d(rows), requirements=["C", "W"]), weights, level)


def aliased(data: Standardized, which: IntArray) -> IntArray:
    """Return the columns among `which` that are linear combinations of earlier ones."""
    Z = data.X[np.append(0, which)]
    sizes = (
        abs(Z.entries).max(axis=0).toarray().ravel()
        if isinstance(Z, SparseColumns)
        else np.maximum(Z.max(axis=0), -Z.min(axis=0))
    )
    gram = sparse_columns.gram(
        Z, np.maximum(sizes, 1.0) ** -2.0
    )  # so that no wild row drowns the others
    floor = _PIVOT_FLOOR * np.diag(gram)
    # With a floor under the pivots, a dependent column gets a tiny one and disturbs no other.
    for growth in (1.0, 100.0, 1e4):
        factor, failed = linalg.lapack.dpotrf(gram + np.diag(growth * floor))
        if not failed:
            break
    return which[np.diag(factor)[1:] ** 2 < growth * _DEPENDENT * floor[1:]]
