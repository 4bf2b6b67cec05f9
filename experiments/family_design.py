"""The design of the study of families: one linear predictor, and any of four responses."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pmt.arrays import FloatArray
from pmt.fitting.objective.families import Binomial, Family, Gamma, Gaussian, Poisson
from pmt.simulation.regression.designs import PoissonDesign

_MEAN = 5.0  # in standard deviations; the columns are then centred, to keep the intercept apart


@dataclass(frozen=True)
class FamilyDesign:
    """Normal columns with the correlation `0.5^|i-j|`, and a response of any family.

    Parameters
    ----------
    response : {"gaussian", "gamma", "binomial", "poisson"}
    slopes : mapping
        The non-zero slopes, such as `{x1: 1.8, x5: 1.5}`.
    dispersion : float
        The Gaussian variance, or one over the gamma shape.
    contamination : {"response", "typos"}
        "response" spoils a share epsilon of the rows. A Gaussian response rises by y0 standard
        deviations, and a gamma or Poisson one by the factor y0. A binary row moves y0 times as far
        from the centre, and gets the less likely label. "typos" multiplies a share epsilon of the
        cells in useless columns by y0, as if these had been measured with a mean of 5.
    """

    response: str
    slopes: Mapping[str, float]
    intercept: float = 0.0
    dispersion: float = 1.0
    contamination: str = "response"

    def __post_init__(self) -> None:
        if self.response not in ("gaussian", "gamma", "binomial", "poisson"):
            raise ValueError(
                f"response={self.response!r} must be gaussian, gamma, binomial or poisson."
            )
        if self.contamination not in ("response", "typos"):
            raise ValueError(f"contamination={self.contamination!r} must be response or typos.")

    @property
    def family(self) -> Family:
        """The distribution of the clean responses."""
        return {
            "gaussian": Gaussian(math.sqrt(self.dispersion)),
            "gamma": Gamma(1 / self.dispersion),
            "binomial": Binomial(),
            "poisson": Poisson(),
        }[self.response]

    def coefficients(self, p: int) -> FloatArray:
        """Return the true intercept, followed by the p slopes."""
        return PoissonDesign(self.slopes, self.intercept).coefficients(p)

    def _eta(self, X: FloatArray) -> FloatArray:
        beta = self.coefficients(X.shape[1])
        return beta[0] + X @ beta[1:]

    def sample(self, n: int, p: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Draw a clean X and y."""
        X = PoissonDesign({}).sample(n, p, rng)[0]
        return X, self.family.sample(self._eta(X), rng).astype(float)

    def contaminate(
        self, X: FloatArray, y: FloatArray, epsilon: float, y0: float, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Return a contaminated X and y."""
        if self.contamination == "typos":
            is_useless = self.coefficients(X.shape[1])[1:] == 0
            return np.where(
                (rng.random(X.shape) < epsilon) & is_useless, y0 * (X + _MEAN) - _MEAN, X
            ), y
        is_spoiled = rng.permutation(len(y)) < round(epsilon * len(y))
        if self.response == "binomial":
            X = np.where(is_spoiled[:, None], y0 * X, X)
            return X, np.where(is_spoiled, self._eta(X) < 0, y)
        spoiled = y + y0 * math.sqrt(self.dispersion) if self.response == "gaussian" else y0 * y
        return X, np.where(is_spoiled, spoiled, y)
