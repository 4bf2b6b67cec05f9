"""Maximum likelihood for the model of `objective.extended_counts`, by Newton's method.

Each part of the model is linear in some of the standardized columns. A *form* lists them: the rows
of `data.X` in each part, the intercept's first. A part with none is absent, or is held fixed.
`loops.extended_fit` takes the steps.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmt._kernels.loops import extended_fit
from pmt._kernels.loops.extended_rows import MEAN, PARTS, SIZE, ZERO
from pmt._kernels.loops.matrices import absolute_inverse
from pmt.arrays import FloatArray, IntArray
from pmt.fitting.objective.extended_counts import Rows
from pmt.fitting.objective.mixture import Counts
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.sparse_columns import Columns
from pmt.fitting.search.data.standardized import Standardized
from pmt.pickling import Stored

Form = tuple[IntArray, ...]

# A normal prior keeps a slope of the zeros or the size finite where one level has no extra zeros,
# or is Poisson. It is too wide to move any other.
_PRIOR_SD = 10.0


def _ends(form: Form) -> list[int]:
    """Return where each part's coefficients begin in the vector of all, and where the last end."""
    return [0, *itertools.accumulate(map(len, form))]


def _precision(form: Form) -> FloatArray:
    """Return the precision of each coefficient's normal prior."""
    ends = _ends(form)
    precision = np.zeros(ends[-1])
    for part in (ZERO, SIZE):
        precision[ends[part] + 1 : ends[part + 1]] = 1 / _PRIOR_SD**2
    return precision


@dataclass(frozen=True)
class ExtendedLikelihood(Stored):
    """What the errors need of one form, on one sample."""

    form: Form
    Z: tuple[Columns, ...]  # each part's columns; all but the mean's are dense
    y: FloatArray
    offset: FloatArray
    frequencies: FloatArray
    outlier_log_mass: FloatArray
    size: float  # the fixed one, if the form has no such part

    @cached_property
    def places(self) -> list[slice]:
        """Where each part's coefficients lie in the vector of all."""
        return list(itertools.starmap(slice, itertools.pairwise(_ends(self.form))))

    def rows(self, theta: FloatArray) -> Rows:
        """Evaluate every row."""
        predictors = np.full((len(PARTS), len(self.y)), -np.inf)
        predictors[SIZE] = np.log(self.size)
        for part, Z in enumerate(self.Z):
            if len(Z):
                predictors[part] = theta[self.places[part]] @ Z
        predictors[MEAN] += self.offset
        return Rows.of(self.y, predictors, self.outlier_log_mass)

    def crossed(self, per_row: FloatArray) -> FloatArray:
        """Sum a matrix of the shape (4, 4, rows) over the rows, from predictors to coefficients."""
        total = np.empty((self.places[-1].stop,) * 2)
        weighted, places = per_row * self.frequencies, self.places
        total[places[MEAN], places[MEAN]] = sparse_columns.gram(self.Z[MEAN], weighted[MEAN, MEAN])
        for second in PARTS[1:]:
            for first in range(second + 1):
                block = self.Z[first] @ (self.Z[second] * weighted[first, second]).T
                total[places[first], places[second]] = block
                total[places[second], places[first]] = block.T
        return total

    def covariance(self, rows: Rows) -> FloatArray:
        """Return the inverse of the observed information."""
        return absolute_inverse(self.crossed(rows.information) + np.diag(_precision(self.form)))


class ExtendedFit:
    """The maximum of one form's likelihood."""

    def __init__(
        self, form: Form, bound: extended_fit.BoundForm, found: extended_fit.Maximum
    ) -> None:
        self.form, self._bound, self.g = form, bound, bound.outlier_log_mass
        self.theta, self.rows, self.value = found.theta, Rows(found.rows), found.value
        self.covariance, self.converged, self.n_iter = (
            found.covariance,
            found.converged,
            found.n_iter,
        )

    @cached_property
    def looseness(self) -> float:
        """The mean, over the counts that belong, of the log of their variance over Poisson's."""
        rows = self.rows
        weights = self._bound.frequencies * rows.counted + 1e-300
        return float(weights @ np.log1p(rows.mu / rows.size) / weights.sum())

    def place(self, part: int) -> slice:
        """Return where a part's coefficients lie in `theta`."""
        return slice(*self._bound.ends[part : part + 2])

    def coefficients(self, width: int) -> FloatArray:
        """Return a row for each part, with an entry for each of the `width` rows of `data.X`."""
        full = np.zeros((len(PARTS), width))
        for part, part_columns in enumerate(self.form):
            full[part, part_columns] = self.theta[self.place(part)]
        return full

    def at_mean(
        self, data: Standardized, beta: FloatArray
    ) -> tuple[ExtendedLikelihood, FloatArray]:
        """Return the likelihood and all the coefficients, with these for the mean."""
        bound, mean = self._bound, np.union1d([0], np.flatnonzero(beta))
        Z = (data.X[mean], *(sparse_columns.dense(data.X[part]) for part in self.form[1:]))
        form, theta = (mean, *self.form[1:]), np.append(beta[mean], self.theta[bound.ends[ZERO] :])
        return ExtendedLikelihood(
            form, Z, bound.y, bound.offset, bound.frequencies, self.g, bound.size
        ), theta


def maximise(
    data: Standardized,
    counts: Counts,
    form: Form,
    start: FloatArray,
    *,
    g: FloatArray,
    size: float,
    gain: float,
    max_iter: int,
) -> ExtendedFit:
    """Climb from `start`, a row for each part, until a step promises less than this `gain`.

    `g` is the log mass of each row as an outlier. `size` holds if the form has no such part.
    """
    bound = extended_fit.BoundForm(
        X=data.matrix,
        columns=np.concatenate(form),
        ends=np.array(_ends(form)),
        precision=_precision(form),
        y=counts.y,
        log_factorial=counts.log_factorial,
        offset=data.offset,
        frequencies=counts.weights,
        outlier_log_mass=g,
        size=size,
    )
    theta = np.concatenate([start[part, part_columns] for part, part_columns in enumerate(form)])
    return ExtendedFit(form, bound, extended_fit.maximise(bound, theta, gain, max_iter))
