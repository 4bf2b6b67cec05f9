"""Expectations under the model, tabulated against eta, for sums over a fit's rows."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmt._kernels.loops.residuals import Lookup
from pmt._kernels.solver.structures import SLOPE
from pmt.arrays import FloatArray
from pmt.fitting.objective import splines
from pmt.fitting.objective.centring import probabilities
from pmt.fitting.objective.families import Family
from pmt.fitting.objective.losses import Likelihood, Loss

_MOMENT_DENSITY = 16  # nodes for each unit of eta: the nearest one is within 3% of any mean

# Given matrices of eta, of responses and of their scores d log f / d eta, return some quantities.
Quantities = Callable[[FloatArray, FloatArray, FloatArray], list[FloatArray]]


@dataclass(frozen=True)
class Moments:
    """The expectations of some quantities, with a column for each node."""

    first_node: float
    values: FloatArray

    @classmethod
    def of(cls, family: Family, quantities: Quantities) -> "Moments":
        """Tabulate over the range of eta in which the family's shape changes."""
        nodes = splines.nodes(family.tails(), _MOMENT_DENSITY)
        y, mass, score = probabilities(family, nodes)
        y = np.where(mass > 0, y, y[:, :1])  # impossible values only pad the matrix
        values = quantities(np.broadcast_to(nodes[:, None], y.shape), y, score)
        return cls(nodes[0], np.array([(mass * value).sum(axis=1) for value in values]))

    def at(self, eta: FloatArray) -> FloatArray:
        """Return the expectations at the node nearest to each eta."""
        position = np.minimum((eta - self.first_node) * _MOMENT_DENSITY, self.values.shape[1] - 1)
        return self.values.take((np.maximum(position, 0) + 0.5).astype(int), axis=1)


@functools.lru_cache(maxsize=64)
def slope_moments(loss: Loss) -> tuple[Lookup, float]:
    """Return E u' and E u^2, for the loss's slope u in eta, and kappa at large counts."""

    def quantities(eta: FloatArray, y: FloatArray, score: FloatArray) -> list[FloatArray]:
        u = loss.rows(y.ravel(), eta.ravel())[SLOPE].reshape(y.shape)
        return [-u * score, u * u]  # differentiating E u = 0 gives E u' = -E u score

    moments = Moments.of(loss.family, quantities)
    bend, square = moments.at(np.array([loss.family.reference_eta]))[:, 0]
    return Lookup(moments.values, moments.first_node, _MOMENT_DENSITY), float(2 * bend / square)


def large_count_kappa(loss: Loss) -> float:
    """Return `loops.residuals.kappa` where the response is nearly normal."""
    return 2.0 if isinstance(loss, Likelihood) else slope_moments(loss)[1]
