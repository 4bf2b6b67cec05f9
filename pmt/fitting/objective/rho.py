"""The functions rho that MT and LST apply to a residual."""

from dataclasses import dataclass

import numpy as np

from pmt.arrays import FloatArray
from pmt.pickling import Stored

POWERS = {"bisquare": 3, "smooth": 4}
SMOOTH_WIDENING = 1.18  # gives the smooth rho the bisquare's efficiency at the normal


@dataclass(frozen=True)
class Rho(Stored):
    """`1 - (1 - min((u / c)^2, 1))^power`, or u^2 when c is infinite."""

    c: float = np.inf
    power: int = 3

    @property
    def bounded(self) -> bool:
        """Whether this is not the square."""
        return self.c < np.inf

    def _inside(self, u: FloatArray) -> FloatArray:
        return 1 - np.minimum(np.abs(u) / self.c, 1) ** 2

    def value(self, u: FloatArray) -> FloatArray:
        """Return rho(u)."""
        return 1 - self._inside(u) ** self.power if self.bounded else u * u

    def weight(self, u: FloatArray) -> FloatArray:
        """Return psi(u) / u, scaled to 1 at u = 0."""
        return self._inside(u) ** (self.power - 1)

    def derivatives(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return psi(u) and psi'(u)."""
        if not self.bounded:
            return 2 * u, np.full(u.shape, 2.0)
        inside = self._inside(u)
        common = 2 * self.power / self.c**2 * inside ** (self.power - 2)
        return common * inside * u, common * ((2 * self.power - 1) * inside - 2 * self.power + 2)


SQUARE = Rho()
