"""The penalties by name, and the range of strengths over which each is tuned.

Their formulas are in `solver.penalty`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmt._kernels.solver import penalty as formulas
from pmt._kernels.solver.penalty import BRIDGE, ELASTIC_NET, MCP, SCAD, SIGN
from pmt._kernels.solver.structures import BoundPenalty
from pmt.arguments import number
from pmt.arrays import FloatArray
from pmt.pickling import Stored


class _Shaped(NamedTuple):
    """A penalty that takes `penalty_shape`."""

    kind: int
    default: float
    must_exceed: float


_SHAPED = {
    "scad": _Shaped(SCAD, default=3.7, must_exceed=2.0),
    "mcp": _Shaped(MCP, default=3.0, must_exceed=1.0),
    "bridge": _Shaped(BRIDGE, default=0.5, must_exceed=0.0),
}
NAMES = ("lasso", "ridge", "elasticnet", *_SHAPED, "sign", None)

_SPARSE_STEP = 0.88  # ratio of neighbouring strengths
_SMOOTH_STEP = 0.6  # without selection, the criterion is smooth and the range is wide
_MOST_STRENGTHS = 250
_DEPTH = 1e-4  # the last strength over the first, as in glmnet; less if the signal is very strong
_RIDGE_TOP = 4  # at this multiple of the summed curvature, a ridge has a quarter of one df
_ABOVE_CROSSINGS, _BELOW_CROSSINGS = 1.2, 1e-2  # the range that a start needs to show its worth


@dataclass(frozen=True)
class Penalty(Stored):
    """A penalty without its strength."""

    kind: int
    shape: float

    @classmethod
    def named(cls, name: str | None, l1_ratio: float, shape: float | None) -> "Penalty":
        """Build from the estimator's arguments. No penalty is a ridge of strength 0."""
        if name in _SHAPED:
            kind, default, lowest = _SHAPED[name]
            shape = default if shape is None else number("penalty_shape", shape, above=lowest)
            return LASSO if (kind, shape) == (BRIDGE, 1.0) else cls(kind, shape)
        if name == "sign":
            return cls(SIGN, 1.0)
        if name == "elasticnet":
            return cls(ELASTIC_NET, float(l1_ratio))
        return LASSO if name == "lasso" else RIDGE

    @property
    def selects(self) -> bool:
        """Whether the penalty sets coefficients to zero."""
        return not formulas.is_smooth(self.kind, self.shape, 1.0)

    @property
    def convex(self) -> bool:
        """Whether the penalty adds no local minima."""
        return self.kind == ELASTIC_NET or not self.selects

    @property
    def levels_off(self) -> bool:
        """Whether the penalty is bounded, and so cannot hold a slope that the data leave free."""
        return self.kind in (SCAD, MCP, SIGN)

    @property
    def l1_ratio(self) -> float | None:
        """The share of lasso, if this is an elastic net."""
        return self.shape if self.kind == ELASTIC_NET else None

    def rescaled(self, unit: float) -> tuple[float, "Penalty"]:
        """Return a factor of the strength, and the penalty, for least squares on `unit` times y.

        With those, the solution is `unit` times what it was.
        """
        if self.kind != ELASTIC_NET:
            return unit ** (2 - {BRIDGE: self.shape, SIGN: 0.0}.get(self.kind, 1.0)), self
        factor = self.shape * unit + (1 - self.shape)
        return factor, Penalty(ELASTIC_NET, self.shape * unit / factor)

    def bind(self, factors: FloatArray) -> BoundPenalty:
        """Return the solver's view."""
        return BoundPenalty(self.kind, self.shape, factors)

    def _each(
        self, formula: Callable[..., float], strengths: FloatArray, beta: FloatArray
    ) -> FloatArray:
        pairs = zip(strengths, np.abs(beta), strict=True)
        return np.array([formula(self.kind, self.shape, lam, t) if lam else 0 for lam, t in pairs])

    def slopes(self, strengths: FloatArray, beta: FloatArray) -> FloatArray:
        """Return how hard it pulls on each coefficient."""
        return self._each(formulas.slope, strengths, beta)

    def convexities(self, strengths: FloatArray, beta: FloatArray) -> FloatArray:
        """Return the positive part of its second derivative in each coefficient."""
        return self._each(formulas.convexity, strengths, beta)

    def _range(
        self, gradient: float, curvature: float, columns: float, n: float
    ) -> tuple[float, float]:
        """Return the strength that empties the model, and one that hardly shrinks it."""
        noise = math.sqrt(curvature / n)  # about the gradient of a useless column
        gradient = max(gradient, 1e-3 * noise)
        reach = gradient / curvature  # about the size of the largest coefficient
        if not self.selects:
            unit = 1.0 if self == RIDGE else reach ** (2 - self.shape)
            top = _RIDGE_TOP * columns * curvature * unit
            return top, _DEPTH * min(curvature * unit, 10 / n)
        degree = {BRIDGE: self.shape, SIGN: 0.0}.get(self.kind, 1.0)  # in a small coefficient
        top = gradient * reach ** (1 - degree)
        bottom = top * min(_DEPTH, 0.1 * (noise / gradient) ** (2 - degree))
        if self.kind == ELASTIC_NET:
            top = min(top / self.shape, max(top, _RIDGE_TOP * columns * curvature))
        return top, bottom

    def ladder(
        self,
        *,
        gradient: float,
        curvature: float,
        columns: float,
        n: float,
        crossings: list[float],
        heaviest: float = 1.0,
    ) -> FloatArray:
        """Return falling strengths, from the empty model to nearly no penalty.

        `gradient` (the largest) and `curvature` belong to the empty model. `crossings` are the
        strengths at which other candidates tie with it: under a bounded loss or a concave penalty,
        its gradient alone does not give the scale. `heaviest` is the largest penalty factor.
        """
        top, bottom = self._range(gradient, max(curvature, 1e-100), columns, n)
        top *= 1 + 1e-3  # so that rounding lets no column in
        bottom /= max(heaviest, 1.0)
        if crossings:
            top = max(top, _ABOVE_CROSSINGS * max(crossings))
            bottom = min(bottom, _BELOW_CROSSINGS * min(crossings))
        step = _SPARSE_STEP if self.selects else _SMOOTH_STEP
        count = min(math.ceil(math.log(bottom / top) / math.log(step)), _MOST_STRENGTHS)
        return top * min(step, (bottom / top) ** (1 / count)) ** np.arange(count + 1)


LASSO, RIDGE = Penalty(ELASTIC_NET, 1.0), Penalty(ELASTIC_NET, 0.0)
