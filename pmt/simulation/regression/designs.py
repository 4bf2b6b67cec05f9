"""How samples are drawn and contaminated."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg, sparse, special

from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.objective.families import Family, NegativeBinomial, Poisson
from pmt.simulation.define import streams


class Design(Protocol):
    """What the design of a regression study must have, if it is an object.

    If its grid has outliers, it also needs `contaminate`, as `PoissonDesign` has it.
    """

    def coefficients(self, p: int) -> FloatArray:
        """Return the true intercept, followed by the p slopes."""

    def sample(self, n: int, p: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Draw a clean X and y."""


def generator(seed: int, setting: str, n: int, p: int, rep: int, use: int) -> np.random.Generator:
    """Return a replication's random stream: 0 for the sample, 1 for outliers, 2 for estimators."""
    return streams.stream(seed, setting, n, p, rep, use)


@functools.lru_cache(maxsize=8)
def _mixing(p: int, correlation: float, copula: bool) -> sparse.csr_array:
    """Return the Cholesky factor of the normals' correlations, banded where they vanish."""
    lags = correlation ** np.arange(p)
    lags = lags[np.abs(lags) > 1e-17]
    if copula:  # normals with correlation 2 sin(pi r / 6) give uniforms with correlation r
        lags = 2 * np.sin(np.pi * lags / 6)
    band = linalg.cholesky_banded(np.repeat(lags[:, None], p, axis=1), lower=True)
    return sparse.dia_array((band, -np.arange(len(lags))), shape=(p, p)).tocsr()


def _names_columns(values: object) -> bool:
    return isinstance(values, Mapping) and all(re.fullmatch(r"x[1-9]\d*", str(j)) for j in values)


def _by_column(values: Mapping[str, float], p: int, role: str) -> FloatArray:
    columns = [int(name[1:]) for name in values]
    if p < max(columns, default=0):
        raise ValueError(f"x{max(columns)} {role}, so p must be at least {max(columns)}.")
    vector = np.zeros(p + 1)
    vector[columns] = list(values.values())
    return vector[1:]


@dataclass(frozen=True)
class PoissonDesign:
    """Poisson responses with the log link; columns i and j have correlation `correlation^|i-j|`.

    Parameters
    ----------
    slopes : mapping
        The non-zero slopes, such as `{x1: 1.8, x5: 1.5}`.
    covariates : {"normal", "uniform"}
        Standard normal, or uniform between `bounds`.
    contamination : {"scale", "point"}
        "scale" draws each y, with probability epsilon, from Poisson(y0 mu). "point" replaces
        `round(epsilon n)` rows by x = (leverage, 0, ..., 0) and y = y0.
    nb_size : float, optional
        Makes the clean responses negative binomial, with variance mu + mu^2 / nb_size.
    along : mapping, optional
        The point is `leverage` times this, such as `{x1: 1, x2: -1}`; by default `{x1: 1}`.
    spread : float
        Makes the point a cloud: normal with this standard deviation, and y from Poisson(y0).
    """

    slopes: Mapping[str, float]
    intercept: float = 0.0
    covariates: str = "normal"
    bounds: Sequence[float] = (0.0, 1.0)
    correlation: float = 0.5
    contamination: str = "scale"
    leverage: float = 3.0
    nb_size: float | None = None
    along: Mapping[str, float] | None = None
    spread: float = 0.0

    def __post_init__(self) -> None:
        rules = {
            "slopes": (_names_columns(self.slopes), "like {x1: 1.8}"),
            "along": (self.along is None or _names_columns(self.along), "like {x1: 1, x2: -1}"),
            "nb_size": (self.nb_size is None or 0 < self.nb_size < math.inf, "positive, or null"),
            "spread": (0 <= self.spread < math.inf, "at least 0"),
            "covariates": (self.covariates in ("normal", "uniform"), "normal or uniform"),
            "contamination": (self.contamination in ("scale", "point"), "scale or point"),
            "correlation": (abs(self.correlation) < 1, "between -1 and 1"),
            "bounds": (len(self.bounds) == 2 and self.bounds[0] < self.bounds[1], "[low, high]"),
            "intercept": (abs(self.intercept) < 40, "between -40 and 40"),
            "leverage": (math.isfinite(self.leverage), "finite"),
        }
        for name, (holds, allowed) in rules.items():
            if not holds:
                raise ValueError(f"{name}={getattr(self, name)!r} must be {allowed}.")

    def coefficients(self, p: int) -> FloatArray:
        """Return the true intercept, followed by the p slopes."""
        return np.append(float(self.intercept), _by_column(self.slopes, p, "has a slope"))

    @property
    def family(self) -> Family:
        """The distribution of the clean responses, which an oracle is told."""
        return Poisson() if self.nb_size is None else NegativeBinomial(self.nb_size)

    def _eta(self, X: FloatArray) -> FloatArray:
        beta = self.coefficients(X.shape[1])
        active = np.flatnonzero(beta[1:])
        return beta[0] + (X[:, active] * beta[1 + active]).sum(axis=1)

    def sample(self, n: int, p: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Draw a clean X and y."""
        uniform = self.covariates == "uniform"
        X = (_mixing(p, float(self.correlation), uniform) @ rng.standard_normal((p, n))).T
        if uniform:
            X = self.bounds[0] + (self.bounds[1] - self.bounds[0]) * special.ndtr(X)
        return X, self.respond(X, rng)

    def respond(self, X: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw clean responses for these rows."""
        return self.family.sample(self._eta(X), rng).astype(float)

    def _replaced(self, n: int, epsilon: float, rng: np.random.Generator) -> IntArray:
        if self.contamination == "scale":
            return np.flatnonzero(rng.random(n) < epsilon)
        return rng.permutation(n)[: round(epsilon * n)]

    def hit(self, n: int, epsilon: float, rng: np.random.Generator) -> Mask:
        """Return the mask of the rows that `contaminate` replaces with this generator."""
        return np.bincount(self._replaced(n, epsilon, rng), minlength=n) > 0

    def contaminate(
        self, X: FloatArray, y: FloatArray, epsilon: float, y0: float, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Return a contaminated X and y. A larger epsilon adds to the rows of a smaller one."""
        if self.contamination == "scale":
            hit = self.hit(len(y), epsilon, rng)
            return X, np.where(hit, rng.poisson(y0 * np.exp(self._eta(X))), y)
        if y0 != int(y0):
            raise ValueError("y0 is the outliers' count, so it must be a whole number.")
        rows = self._replaced(len(y), epsilon, rng)
        X, y = X.copy(order="K"), y.copy()
        along = _by_column(self.along or {"x1": 1.0}, X.shape[1], "is in `along`")
        X[rows], y[rows] = self.leverage * along + 0.0, y0
        if self.spread:
            X[rows] += rng.normal(0, self.spread, X[rows].shape)
            y[rows] = rng.poisson(y0, len(rows))
        return X, y
