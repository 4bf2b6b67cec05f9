"""Which columns enter the mean: the extended BIC, in turns with EM.

References
----------
Chen and Chen (2008). Extended Bayesian information criteria for model selection with large model
spaces. Biometrika 95, 759-771.
"""

import math

import numpy as np

from pmt._kernels.loops.em import MixtureFit
from pmt._kernels.solver.fits import SEED
from pmt.arrays import FloatArray
from pmt.fitting import progress
from pmt.fitting.counts.em import MixtureModel
from pmt.fitting.search.data.standardized import Standardized

ROUNDS = 6  # of selection; each is at the weights and the size that the last one left
_RARITY = 3.0  # with a lower one, useless columns help a fit to absorb a cluster of outliers
_AIC_PRICE = 2.0


class Selection:
    """A priori, each number of columns is a third as likely as the one before, and its supports are
    equally likely. So column number k costs log n + 2 log(3 (p - k + 1) / k) in deviance.
    """

    def __init__(self, data: Standardized, *, selects: bool) -> None:
        self.selects, varies = selects, np.append(True, data.scale > 0)
        self.optional = (data.factors > 0) & selects
        self.forced = varies & ~self.optional
        p, k = np.count_nonzero(self.optional & varies), np.arange(1, len(data.X))
        prices = math.log(max(data.n, 2)) + 2 * np.log(_RARITY * np.maximum(p - k + 1, 1) / k)
        self.costs = np.append(0, np.maximum(prices, _AIC_PRICE).cumsum())  # by number of columns

    def cost(self, beta: FloatArray) -> float:
        """Return the price of a support."""
        return float(self.costs[np.count_nonzero(beta[self.optional])])

    def criterion(self, mixture: MixtureModel, fit: MixtureFit) -> float:
        """Return minus twice the log-likelihood, plus all prices."""
        return self.cost(fit.beta) - 2 * mixture.evidence(fit.posterior)

    def better_support(
        self, mixture: MixtureModel, fit: MixtureFit, *, afresh: bool
    ) -> FloatArray | None:
        """Add, drop and swap columns at the present weights. Return None if that changes nothing.

        `afresh` also tries the largest coefficients alone, in growing numbers.
        """
        if not self.selects:
            return None
        progress.say(f"selection: {np.count_nonzero(fit.beta[1:])} columns")
        search = mixture.supports(fit.posterior, self.costs)
        search.score(fit.beta)
        if afresh or search.lowest == np.inf:
            search.nested(fit.beta[None])
        search.climb()
        return search.best if np.count_nonzero(np.logical_xor(search.best, fit.beta)) else None

    def fit_from(self, mixture: MixtureModel, beta: FloatArray) -> MixtureFit:
        """Alternate between EM and the support."""
        fit = mixture.settle(np.where(beta == 0, SEED * self.forced, beta))
        for number in range(ROUNDS):
            if (better := self.better_support(mixture, fit, afresh=number == 0)) is None:
                break
            fit = mixture.settle(better, fit.posterior.size)
        return fit
