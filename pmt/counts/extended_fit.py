"""Maximum likelihood for the model of `objective.extended_counts`, by Newton's method.

Each part of the model is linear in some of the standardized columns. A *form* lists them: the rows
of `data.X` in each part, the intercept's first. A part with none is absent, or is held fixed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pmt.arrays import FloatArray, IntArray
from pmt.objective.extended_counts import ABSENT, MEAN, PARTS, SIZE, ZERO, Rows
from pmt.objective.mixture import LONGEST_STEP, MOST_STEPS
from pmt.search.data import columns
from pmt.search.data.columns import Columns
from pmt.search.data.standardized import Standardized

Form = tuple[IntArray, ...]

# A normal prior keeps a slope of the zeros or the size finite where one level has no extra zeros,
# or is Poisson. It is too wide to move any other.
_PRIOR_SD = 10.0


@dataclass(frozen=True)
class Likelihood:
    """That of one form, on one sample. `size` is the fixed one, if the form has no such part."""

    form: Form
    Z: tuple[Columns, ...]  # each part's columns; all but the mean's are dense
    y: FloatArray
    offset: FloatArray
    frequencies: FloatArray
    outlier_log_mass: FloatArray
    size: float

    @classmethod
    def of(
        cls,
        data: Standardized,
        form: Form,
        frequencies: FloatArray,
        outlier_log_mass: FloatArray,
        size: float,
    ) -> "Likelihood":
        """Gather the columns."""
        Z = (data.X[form[MEAN]], *(columns.dense(data.X[own]) for own in form[1:]))
        return cls(form, Z, data.y, data.offset, frequencies, outlier_log_mass, size)

    @cached_property
    def places(self) -> list[slice]:
        """Where each part's coefficients lie in the vector of all."""
        ends = np.cumsum([0, *map(len, self.form)])
        return [slice(ends[part], ends[part + 1]) for part in PARTS]

    @cached_property
    def precision(self) -> FloatArray:
        """That of each coefficient's prior."""
        has_prior = [(own > 0) & (part in (ZERO, SIZE)) for part, own in enumerate(self.form)]
        return np.concatenate(has_prior) / _PRIOR_SD**2

    def rows(self, theta: FloatArray) -> Rows:
        """Evaluate every row."""
        predictors, absent = np.empty((4, len(self.y))), ABSENT | {SIZE: np.log(self.size)}
        for part, Z in enumerate(self.Z):
            predictors[part] = theta[self.places[part]] @ Z if len(Z) else absent[part]
        predictors[MEAN] += self.offset
        return Rows(self.y, predictors, self.outlier_log_mass)

    def value(self, theta: FloatArray, rows: Rows) -> float:
        """Return the log-likelihood, with the prior."""
        return float(self.frequencies @ rows.log_likelihood - self.precision @ theta**2 / 2)

    def gradient(self, theta: FloatArray, rows: Rows) -> FloatArray:
        """Return that of `value`."""
        sums = (Z @ (self.frequencies * rows.scores[part]) for part, Z in enumerate(self.Z))
        return np.concatenate(list(sums)) - self.precision * theta

    def crossed(self, per_row: FloatArray) -> FloatArray:
        """Sum a matrix of the shape (4, 4, rows) over the rows, from predictors to coefficients."""
        total = np.empty((len(self.precision),) * 2)
        weighted, places = per_row * self.frequencies, self.places
        total[places[MEAN], places[MEAN]] = columns.gram(self.Z[MEAN], weighted[MEAN, MEAN])
        for second in PARTS[1:]:
            for first in range(second + 1):
                block = self.Z[first] @ (self.Z[second] * weighted[first, second]).T
                total[places[first], places[second]] = block
                total[places[second], places[first]] = block.T
        return total

    def covariance(self, rows: Rows) -> FloatArray:
        """Return the inverse of the observed information.

        Far from a maximum that may have negative curvatures. They are taken as positive, so that
        Newton's step still climbs.
        """
        information = self.crossed(rows.information) + np.diag(self.precision)
        factor, failed = lapack.dpotrf(
            information + 1e-12 * information.max() * np.eye(len(information))
        )
        if not failed:
            inverse = lapack.dpotri(factor)[0]
            return inverse + np.triu(inverse, 1).T
        sizes, axes = columns.eigh(information)
        return (axes / np.maximum(np.abs(sizes), 1e-12 * np.abs(sizes).max() + 1e-300)) @ axes.T


@dataclass(frozen=True)
class ExtendedFit:
    """A maximum of a `Likelihood`."""

    likelihood: Likelihood
    theta: FloatArray
    rows: Rows
    value: float
    covariance: FloatArray
    converged: bool
    n_iter: int

    @property
    def form(self) -> Form:
        """The columns of each part."""
        return self.likelihood.form

    @property
    def g(self) -> FloatArray:
        """The log mass of each row as an outlier."""
        return self.likelihood.outlier_log_mass

    def coefficients(self, width: int) -> FloatArray:
        """Return a row for each part, with an entry for each of the `width` rows of `data.X`."""
        full = np.zeros((len(PARTS), width))
        for part, own in enumerate(self.form):
            full[part, own] = self.theta[self.likelihood.places[part]]
        return full

    def at_mean(self, data: Standardized, beta: FloatArray) -> tuple[Likelihood, FloatArray]:
        """Return the likelihood and all the coefficients, with these for the mean."""
        own, mean = self.likelihood, np.union1d([0], np.flatnonzero(beta))
        theta = np.append(beta[mean], self.theta[own.places[MEAN].stop :])
        return replace(own, form=(mean, *own.form[1:]), Z=(data.X[mean], *own.Z[1:])), theta


def maximise(
    likelihood: Likelihood, start: FloatArray, *, gain: float, max_iter: int
) -> ExtendedFit:
    """Climb from `start`, a row for each part, until a step promises less than this `gain`."""
    theta = np.concatenate([start[part, own] for part, own in enumerate(likelihood.form)])
    rows = likelihood.rows(theta)
    value = likelihood.value(theta, rows)
    for n_iter in range(1, max_iter + 1):
        gradient, covariance = likelihood.gradient(theta, rows), likelihood.covariance(rows)
        step = covariance @ gradient
        if (promised := float(gradient @ step) / 2) < gain:
            return ExtendedFit(likelihood, theta, rows, value, covariance, True, n_iter)
        step *= min(1.0, 2 * LONGEST_STEP / np.abs(step).max())
        for _ in range(MOST_STEPS):
            trial = likelihood.rows(theta + step)
            if (higher := likelihood.value(theta + step, trial)) > value:
                theta, rows, value = theta + step, trial, higher
                break
            step /= 2
        else:  # the likelihood is as high as its rounding, or a bound on the size, allows
            return ExtendedFit(likelihood, theta, rows, value, covariance, promised < 1e-3, n_iter)
    return ExtendedFit(likelihood, theta, rows, value, covariance, False, max_iter)
