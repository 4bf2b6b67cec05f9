"""A design whose covariates are rows of the user's own table."""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from pmt._runtime.files import find_file
from pmt.arrays import FloatArray, Mask
from pmt.fitting.inputs.frames import Coding
from pmt.fitting.objective.families import Family
from pmt.simulation.regression.designs import PoissonDesign
from pmt.tables.dataset import read_covariates


@functools.lru_cache(maxsize=4)
def _from_file(path: Path, changed: int, columns: tuple[str, ...]) -> pd.DataFrame:
    return read_covariates(path, list(columns))


@dataclass(frozen=True, eq=False)
class TableDesign:
    """Rows drawn with replacement from a table, and counts simulated from known slopes.

    Parameters
    ----------
    table : path or DataFrame
        A file is read as `pmt analyse` reads it, and is also sought in the `--config-dir`.
    slopes : mapping
        The non-zero slopes, by the names of the terms: a column, or `column=level`.
    columns : names, optional
        The columns to use; by default all.
    standardize : bool
        Give each term mean 0 and standard deviation 1 in the table.
    intercept, nb_size, contamination, leverage
        As in `PoissonDesign`.
    """

    table: str | Path | pd.DataFrame
    slopes: Mapping[str, float]
    intercept: float = 0.0
    columns: Sequence[str] = ()
    standardize: bool = True
    nb_size: float | None = None
    contamination: str = "scale"
    leverage: float = 3.0

    @functools.cached_property
    def _terms(self) -> pd.DataFrame:
        if not isinstance(self.table, pd.DataFrame):
            path = find_file(self.table)
            frame = _from_file(path, path.stat().st_mtime_ns, tuple(self.columns))
        else:
            frame = self.table[list(self.columns)] if self.columns else self.table
            if coding := Coding.of(frame):
                frame = pd.DataFrame(
                    sparse.csr_array(coding.encode(frame)).toarray(), columns=coding.terms
                )
        frame = frame.astype(float)
        if bad := [name for name, x in frame.items() if not np.isfinite(x).all() or x.std() == 0]:
            raise ValueError(f"the column {bad[0]!r} is constant, or has missing values.")
        return (frame - frame.mean()) / frame.std(ddof=0) if self.standardize else frame

    @functools.cached_property
    def _responses(self) -> PoissonDesign:
        names = list(self._terms)
        if strays := [name for name in self.slopes if name not in names]:
            raise ValueError(f"the table has no term {strays[0]!r}. Its terms: {names[:40]}.")
        return PoissonDesign(
            slopes={f"x{names.index(name) + 1}": value for name, value in self.slopes.items()},
            intercept=self.intercept,
            nb_size=self.nb_size,
            contamination=self.contamination,
            leverage=self.leverage,
        )

    def __getstate__(self) -> dict[str, object]:
        """Leave behind a frame's index and its unused columns, which may be private."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        if isinstance(table := self.table, pd.DataFrame):
            state["table"] = table[list(self.columns) or list(table)].reset_index(drop=True)
        return state

    @property
    def file(self) -> Path | None:
        """The table's file, unless it is a frame."""
        return None if isinstance(self.table, pd.DataFrame) else find_file(self.table)

    @property
    def p(self) -> int:
        """The number of terms. A smaller p in the grid takes the first so many."""
        return self._terms.shape[1]

    @property
    def family(self) -> Family:
        """The distribution of the clean responses."""
        return self._responses.family

    @property
    def fingerprint(self) -> str:
        """A hash of the table's contents, rounded since processors sum differently."""
        values = self._terms.to_numpy(np.float32)
        return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()

    def coefficients(self, p: int) -> FloatArray:
        """Return the true intercept, followed by the p slopes."""
        if p > self.p:
            raise ValueError(f"the table has only {self.p} terms.")
        return self._responses.coefficients(p)

    def sample(self, n: int, p: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Draw a clean X and y."""
        X = self._terms.to_numpy()[rng.integers(len(self._terms), size=n), :p]
        return X, self._responses.respond(X, rng)

    def hit(self, n: int, epsilon: float, rng: np.random.Generator) -> Mask:
        """Return the mask of the rows that `contaminate` replaces with this generator."""
        return self._responses.hit(n, epsilon, rng)

    def contaminate(
        self, X: FloatArray, y: FloatArray, epsilon: float, y0: float, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Return X and y with outliers, as `PoissonDesign` makes them."""
        return self._responses.contaminate(X, y, epsilon, y0, rng)
