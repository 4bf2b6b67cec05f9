"""One sample of a regression study."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from pmt._runtime.targets import Record

if TYPE_CHECKING:
    from pmt.fitting.objective.families import Family

HIDDEN = ("X", "y", "truth", "outliers", "family")  # no estimator gets these by name


def _read_only(values: Any, dtype: type = float) -> Any:
    array: Any = np.asarray(values, dtype=dtype)
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    return array


def as_mask(name: str, rows: Any, n: int) -> Any:
    """Return a mask of n rows, given one of booleans or of 0 and 1; or given the rows' numbers."""
    rows = np.asarray(rows).ravel()
    if len(rows) == n and np.isin(rows, (0, 1)).all():
        return rows.astype(bool)
    if rows.dtype == bool or not np.isin(rows, np.arange(n)).all():
        raise ValueError(f"{name} must be a mask of the {n} rows, or their numbers from 0")
    return np.isin(np.arange(n), rows)


@dataclass(frozen=True, eq=False)
class RegressionData:
    """What the design of a regression study returns, if it is a function.

    An estimator gets `X` and `y`; and `validation`, or a further field of a subclass, if it has an
    argument of that name. It never gets the rest. `X, y = data` unpacks it.

    Attributes
    ----------
    X, y : arrays of shape (n, p) and (n,)
    truth : array of shape (1 + p,)
        The intercept, then the slopes. They may differ from sample to sample.
    outliers : mask of shape (n,), optional
        The contaminated rows. With it, the study measures which of them an estimator flags.
    validation : tuple, optional
        A further X and y, for tuning.
    family : Family, optional
        Of the clean responses, for an oracle and for `prediction_error`.
    """

    X: Any
    y: Any
    truth: Any
    outliers: Any = None
    validation: Any = None
    family: "Family | str | None" = None

    def __post_init__(self) -> None:
        X, y, truth = map(_read_only, (self.X, self.y, self.truth))
        if X.ndim != 2 or y.shape != X.shape[:1] or truth.shape != (1 + X.shape[1],):
            raise ValueError(
                f"X, y and truth have the shapes {X.shape}, {y.shape} and {truth.shape}, but need "
                "(n, p), (n,) and (1 + p,): the truth has the intercept first."
            )
        vars(self).update(X=X, y=y, truth=truth)
        if self.outliers is not None and getattr(self.outliers, "shape", None) != y.shape:
            vars(self).update(outliers=as_mask("outliers", self.outliers, len(y)))
        elif self.outliers is not None:
            vars(self).update(outliers=_read_only(self.outliers, bool))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.X, self.y))

    @property
    def offered(self) -> Record:
        """The fields that an estimator may ask for, as far as they are given."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in HIDDEN}
        return {name: value for name, value in values.items() if value is not None}
