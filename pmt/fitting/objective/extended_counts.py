"""The likelihood of counts with extra zeros and a varying dispersion, and its derivatives.

A row is an outlier with probability e, and then has the distribution g of `mixture`. Otherwise it
is an extra zero with probability psi, or else a negative binomial count with mean nu / (1 - psi).
So nu is the mean of all the rows that belong, as in the marginalized model of Long et al. (2014).
Each of log nu, logit psi, log size and logit e is a linear *predictor*.

References
----------
Long, Preisser, Herring and Golin (2014). A marginalized zero-inflated Poisson regression model with
overall exposure effects. Statistics in Medicine 33, 5151-5165.
Louis (1982). Finding the observed information matrix when using the EM algorithm. Journal of the
Royal Statistical Society B 44, 226-233.
"""

import numpy as np
from scipy import special

from pmt._kernels.loops import extended_rows as e
from pmt._kernels.loops.mixture import LARGEST_SIZE, WIDEST_ETA
from pmt.arrays import FloatArray


class Rows:
    """Each row's likelihood, and its derivatives in the four predictors."""

    def __init__(self, table: FloatArray) -> None:
        """`loops.extended_rows` names the rows of the table."""
        self.log_likelihood, self.mu, self.size = (
            table[k] for k in (e.LOG_LIKELIHOOD, e.MU, e.ROW_SIZE)
        )
        self.psi, self.share = table[e.PSI], table[e.SHARE]
        # The probability of each explanation, given the count.
        self.extra_zero, self.counted, self.outlying = table[e.EXTRA_ZERO : e.SCORES]
        self.scores = table[e.SCORES : e.INFORMATION]  # (4, rows)
        self.information = table[e.INFORMATION :].reshape(4, 4, -1)  # minus the second derivatives

    @classmethod
    def of(cls, y: FloatArray, predictors: FloatArray, outlier_log_mass: FloatArray) -> "Rows":
        """`predictors` has the shape (4, rows)."""
        arrays = (y, special.gammaln(y + 1), predictors, outlier_log_mass)
        return cls(e.evaluate(*(np.require(array, float, ["C", "W"]) for array in arrays)))


def moments(predictors: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the mean and the variance of a row that belongs, from the first three predictors."""
    eta, zeta, kappa = np.clip(predictors, -WIDEST_ETA, WIDEST_ETA / 2)
    nu, odds = np.exp(eta), np.exp(zeta)
    return nu, nu + nu**2 * (odds + (1 + odds) * np.exp(-kappa))


def sample(predictors: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draw the counts of rows that belong, from the first three predictors."""
    eta, zeta, kappa = predictors
    size = np.exp(np.minimum(kappa, np.log(LARGEST_SIZE)))
    mu = np.exp(np.minimum(eta - special.log_expit(-zeta), WIDEST_ETA)) * rng.gamma(size, 1 / size)
    is_counted = rng.random(len(eta)) >= special.expit(zeta)
    return rng.poisson(np.minimum(mu, 2.0**53)) * is_counted * 1.0  # a double holds no larger count
