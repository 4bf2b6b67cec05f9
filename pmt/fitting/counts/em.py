"""A likelihood fit to the rows that belong: the mixture of `objective.mixture`, by `loops.em`."""

import copy
import math
from dataclasses import replace

import numpy as np

from pmt._kernels.loops import em
from pmt._kernels.loops.em import POISSON, MixtureFit
from pmt._kernels.loops.mixture import MixturePosterior
from pmt._kernels.loops.row_model import DISPERSION, Rows
from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray, Mask
from pmt.fitting.belonging import responses
from pmt.fitting.objective.families import Poisson
from pmt.fitting.objective.losses import Likelihood
from pmt.fitting.objective.mixture import Counts, family_of
from pmt.fitting.objective.penalties import LASSO
from pmt.fitting.objective.splines import line
from pmt.fitting.search.data.standardized import Standardized
from pmt.fitting.search.problem import Problem
from pmt.fitting.search.subsets.relax import Supports

_NO_LOSS = -1  # EM fills in its own


class MixtureModel:
    """Fits the mixture to the `kept` rows.

    `size` is a number (`POISSON` is one), None to choose between Poisson and an estimated size, or
    "finite" to estimate a size in any case. Unless `robust`, no row is an outlier.
    """

    def __init__(self, data: Standardized, size: float | str | None, robust: bool = True) -> None:
        self.data, self.size, self.kept = data, size, data.weights > 0
        self.robust = robust
        self.price = math.log(max(data.n, 2.0)) / 2  # BIC's, for the size or the share of outliers
        self.counts = Counts(data.y, data.n * data.weights, self.price if robust else math.inf)
        self.bound = self._bind()

    def _bind(self) -> em.BoundMixture:
        data, size = self.data, self.size
        rows = np.array([data.y] * 3)
        loss = s.BoundLoss(_NO_LOSS, 0.0, rows, line(0.0), data.offset, data.weights.copy())
        choice = em.CHOSEN if size is None else em.FINITE if size == "finite" else float(size)
        return em.BoundMixture(self.counts.bound, data.bind(loss, LASSO), choice, self.price)

    def plain(self, data: Standardized, size: float | str, weights: FloatArray) -> "MixtureModel":
        """Return a model without outliers for the same counts, with another offset and factors."""
        other = copy.copy(self)
        other.data, other.size, other.robust = data, size, False
        other.counts = self.counts.reweighted(weights, share_price=math.inf)
        other.bound = other._bind()
        return other

    def without(self, rows: Mask) -> "MixtureModel":
        """Return a mixture that ignores these rows too."""
        other = copy.copy(self)
        other.kept = self.kept & ~rows
        other.counts = self.counts.reweighted(self.counts.weights * other.kept)
        other.bound = replace(self.bound, counts=other.counts.bound)
        return other

    def rows(self) -> Rows:
        """Return the same counts as the sampler and the leverage guard take them."""
        rows = responses.rows_of(Poisson(), self.counts.y, self.counts.weights)
        if isinstance(self.size, float):
            rows = responses.without(rows, DISPERSION)
        return replace(rows, may_be_poisson=self.size is None)

    def evidence(self, posterior: MixturePosterior) -> float:
        """Return the log-likelihood, less the prices of the size and of the share of outliers."""
        return em.evidence(posterior, self.price)

    def mix(self, eta: FloatArray, near: float = POISSON) -> MixturePosterior:
        """Estimate the share of outliers and the size, which is probably `near` this if finite."""
        return em.judge(self.bound, eta, near)

    def problem(self, posterior: MixturePosterior) -> Problem:
        """Return the likelihood in which each row has the weight of its regular part."""
        weights = self.counts.weights * posterior.regular
        total = float(weights.sum())
        data = self.data.reweighted(weights / total, total)
        return Problem(data, Likelihood(family_of(posterior.size)))

    def supports(self, posterior: MixturePosterior, costs: FloatArray) -> Supports:
        """Return a search in that likelihood; `costs` are deviances. It lasts until EM runs."""
        problem = Problem(self.data, Likelihood(Poisson()))
        problem.bound = self.bound.problem  # whose loss is made here, far quicker than anew
        return Supports(problem, costs / (2 * em.weigh(self.bound, posterior)))

    def at(self, beta: FloatArray, near: float = POISSON) -> MixtureFit:
        """Judge the rows by these coefficients."""
        return em.fit_at(self.bound, beta, near)

    def settle(self, beta: FloatArray, near: float = POISSON) -> MixtureFit:
        """Climb to the nearest maximum of the likelihood, on the same support."""
        return self.data.memory.call(em.settle, self.bound, beta, near)

    def polish(self, fit: MixtureFit, limits: s.Limits) -> tuple[MixtureFit, bool, int]:
        """Solve to the user's tolerance at the present size; also return success and the steps."""
        return self.data.memory.call(em.polish, self.bound, fit, limits)
