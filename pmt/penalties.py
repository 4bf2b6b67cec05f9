"""The penalties by name, and the range of strengths over which each is tuned."""

import math
from dataclasses import dataclass

import numpy as np

from pmt.solver import structures as s
from pmt.solver.structures import Array

NAMES = ("lasso", "ridge", "elasticnet", "scad", "mcp", "bridge", "sign", None)
# name: the solver's kind, the default of `penalty_shape`, and the value that it must exceed
SHAPED = {"scad": (s.SCAD, 3.7, 2.0), "mcp": (s.MCP, 3.0, 1.0), "bridge": (s.BRIDGE, 0.5, 0.0)}

_SPARSE_STEP = 0.88  # ratio of neighbouring strengths
_SMOOTH_STEP = 0.6  # without selection, the criterion is smooth and the range is wide
_DEPTH = 1e-4


@dataclass(frozen=True)
class Penalty:
    """A penalty without its strength."""

    kind: int
    shape: float

    @classmethod
    def named(cls, name: str | None, l1_ratio: float, shape: float | None) -> "Penalty":
        """Build from the estimator's arguments. No penalty is a ridge of strength 0."""
        if name in SHAPED:
            kind, default, _ = SHAPED[name]
            shape = float(default if shape is None else shape)
            return LASSO if (kind, shape) == (s.BRIDGE, 1.0) else cls(kind, shape)
        if name == "sign":
            return cls(s.SIGN, 1.0)
        return cls(s.ELASTIC_NET, float({"lasso": 1, "elasticnet": l1_ratio}.get(name or "", 0)))

    @property
    def selects(self) -> bool:
        """Whether it sets coefficients to zero."""
        return self != RIDGE and not (self.kind == s.BRIDGE and self.shape > 1)

    @property
    def convex(self) -> bool:
        """Whether it adds no local minima."""
        return self.kind == s.ELASTIC_NET or not self.selects

    def bind(self, factors: Array) -> s.Penalty:
        """Return the solver's view."""
        return s.Penalty(self.kind, self.shape, factors)

    def ladder(
        self, gradient: float, curvature: float, size: float, n: float, crossings: list[float]
    ) -> Array:
        """Return falling strengths, from the empty model to nearly no penalty.

        `gradient` (the largest) and `curvature` belong to the empty model, and `size` counts the
        columns. `crossings` are the strengths at which other candidates tie with the empty model:
        under a bounded loss or a concave penalty its gradient alone does not give the scale.
        """
        curvature = max(curvature, 1e-100)
        noise = math.sqrt(curvature / n)
        gradient = max(gradient, 1e-3 * noise)
        reach = gradient / curvature  # about the size of the largest coefficient
        if not self.selects:
            unit = 1.0 if self == RIDGE else reach ** (2 - self.shape)
            top, bottom = 4 * size * curvature * unit, _DEPTH * min(curvature * unit, 10 / n)
        else:
            power = {s.BRIDGE: self.shape, s.SIGN: 0.0}.get(self.kind, 1.0)
            top = gradient * reach ** (1 - power)
            bottom = top * min(_DEPTH, 0.1 * (noise / gradient) ** (2 - power))
            if self.kind == s.ELASTIC_NET:
                top = min(top / self.shape, max(top, 4 * size * curvature))
        top *= 1 + 1e-3
        if crossings:
            top, bottom = max(top, 1.2 * max(crossings)), min(bottom, 1e-2 * min(crossings))
        step = _SPARSE_STEP if self.selects else _SMOOTH_STEP
        count = min(math.ceil(math.log(bottom / top) / math.log(step)), 250)
        return top * min(step, (bottom / top) ** (1 / count)) ** np.arange(count + 1)


LASSO, RIDGE = Penalty(s.ELASTIC_NET, 1.0), Penalty(s.ELASTIC_NET, 0.0)
