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

from functools import cached_property

import numpy as np
from scipy import special

from pmt.arrays import FloatArray
from pmt.objective.mixture import LARGEST_SIZE, WIDEST_ETA

MEAN, ZERO, SIZE, OUTLIER = PARTS = range(4)
# The predictor of a part that the model lacks: no extra zeros, Poisson counts, and no outliers.
ABSENT = {ZERO: -np.inf, SIZE: np.inf, OUTLIER: -np.inf}


class Rows:
    """Each row's likelihood. `predictors` has the shape (4, rows), in the order of `PARTS`."""

    def __init__(self, y: FloatArray, predictors: FloatArray, outlier_log_mass: FloatArray) -> None:
        eta, zeta, kappa, omega = predictors
        self.y, self.is_poisson = y, bool(kappa[0] == np.inf)
        self.psi, self.share = special.expit(zeta), special.expit(omega)
        log_counted = special.log_expit(-zeta)
        log_mu = np.minimum(eta - log_counted, WIDEST_ETA)
        self.mu = mu = np.exp(log_mu)
        log_count = y * log_mu - special.gammaln(y + 1)
        if self.is_poisson:
            self.size, log_count = kappa, log_count - mu
        else:
            self.size = size = np.exp(np.clip(kappa, -np.log(LARGEST_SIZE), np.log(LARGEST_SIZE)))
            log_count += special.gammaln(y + size) - special.gammaln(size) - y * np.log(size)
            log_count -= (y + size) * np.log1p(mu / size)
        log_belongs = special.log_expit(-omega)
        joint = np.array(
            [
                np.where(y == 0, log_belongs + special.log_expit(zeta), -np.inf),
                log_belongs + log_counted + log_count,
                special.log_expit(omega) + outlier_log_mass,
            ]
        )
        top = joint.max(axis=0)
        masses = np.exp(joint - top)
        total = masses.sum(axis=0)
        self.log_likelihood = top + np.log(total)
        # The chance of each explanation, given the count.
        self.extra_zero, self.counted, self.outlying = masses / total

    @cached_property
    def _count_derivatives(self) -> tuple[FloatArray, FloatArray]:
        """The two first and three second ones of the count's log mass, in log mu and log size."""
        y, size = self.y, self.size
        mu = np.where(self.counted > 0, self.mu, 1.0)  # an outlier's mean can be anything
        if self.is_poisson:
            none = np.zeros(len(y))
            return np.array([y - mu, none]), np.array([-mu, none, none])
        shrink = size / (size + mu)
        slope = shrink * (y - mu)
        by_size = (
            size * (special.digamma(y + size) - special.digamma(size) - np.log1p(mu / size)) - slope
        )
        trigamma = special.zeta(2, y + size) - special.zeta(2, size)
        second = [
            -shrink * mu * (size + y) / (size + mu),
            slope * (1 - shrink),
            by_size + size**2 * trigamma + shrink * (mu + slope),
        ]
        is_free = size < 0.99 * LARGEST_SIZE  # beyond its bound, the size changes nothing
        second[1:] = [is_free * own for own in second[1:]]
        return np.array([slope, is_free * by_size]), np.array(second)

    def _complete_scores(self) -> FloatArray:
        """The scores if the explanation were known: (3 explanations, 4 parts, rows)."""
        (slope, by_size), psi, e = self._count_derivatives[0], self.psi, self.share
        none = np.zeros(len(psi))
        return np.array(
            [
                [none, 1 - psi, none, -e],
                [slope, psi * (slope - 1), by_size, -e],
                [none, none, none, 1 - e],
            ]
        )

    @cached_property
    def scores(self) -> FloatArray:
        """The derivative of each row's log-likelihood in each predictor: (4, rows)."""
        chances = np.array([self.extra_zero, self.counted, self.outlying])
        return np.einsum("cn,cpn->pn", chances, self._complete_scores())

    @property
    def information(self) -> FloatArray:
        """Minus the second derivatives, by Louis's identity: (4, 4, rows)."""
        (slope, _), (by_mean, crossed, by_size) = self._count_derivatives
        psi, counted, known = self.psi, self.counted, np.zeros((4, 4, len(self.y)))
        known[MEAN, MEAN], known[SIZE, SIZE] = counted * by_mean, counted * by_size
        known[MEAN, ZERO] = known[ZERO, MEAN] = counted * psi * by_mean
        known[MEAN, SIZE] = known[SIZE, MEAN] = counted * crossed
        known[ZERO, SIZE] = known[SIZE, ZERO] = counted * psi * crossed
        known[ZERO, ZERO] = counted * psi**2 * by_mean
        known[ZERO, ZERO] += psi * (1 - psi) * (counted * (slope - 1) - self.extra_zero)
        known[OUTLIER, OUTLIER] = -self.share * (1 - self.share)
        chances, deviations = (
            np.array([self.extra_zero, counted, self.outlying]),
            self._complete_scores() - self.scores,
        )
        return -known - np.einsum("cpn,cqn->pqn", chances[:, None] * deviations, deviations)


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
