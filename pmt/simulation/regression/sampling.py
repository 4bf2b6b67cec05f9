"""The samples of one replication of a regression study."""

import functools
from typing import cast

import numpy as np

from pmt.arrays import FloatArray
from pmt.simulation.define import streams
from pmt.simulation.regression.designs import ContaminatedDesign, Design, generator

Data = tuple[FloatArray, FloatArray]  # X and y

SAMPLE, OUTLIERS, ESTIMATORS, FRESH, MEASURES = range(5)  # the uses of a replication's streams
_FRESH_ROWS = 1000


def _global_seeds(rng: np.random.Generator) -> list[int]:
    return rng.integers(2**32, size=2).tolist()


def seed_globals(rng: np.random.Generator) -> None:
    """Seed the global generators from this one."""
    streams.seed_globals(*_global_seeds(rng))


def for_probe(design: Design, n: int, p: int, attempt: int) -> Data:
    """Draw a sample from streams that no replication uses."""
    seed_globals(generator(0, "probe", 0, 0, attempt, 2))
    return _frozen(design.sample(n, p, generator(0, "probe", 0, 0, attempt, 1)))


def _frozen(arrays: Data) -> Data:
    X, y = (np.asarray(array, dtype=float) for array in arrays)
    X.flags.writeable = y.flags.writeable = False
    return X, y


def contaminated(
    design: Design,
    X: FloatArray,
    y: FloatArray,
    epsilon: float,
    y0: float,
    rng: np.random.Generator,
) -> Data:
    """Return a sample with the design's outliers."""
    if not hasattr(design, "contaminate"):
        raise TypeError(f"{type(design).__name__} has no method contaminate.")
    return _frozen(cast(ContaminatedDesign, design).contaminate(X, y, epsilon, y0, rng))


class Replication:
    """One clean sample, with its contaminated versions.

    The streams do not depend on further factors, so their levels share their random numbers.
    """

    def __init__(self, design: Design, seed: int, setting: str, n: int, p: int, rep: int) -> None:
        self.design, self.n, self.p = design, n, p
        self.stream = functools.partial(generator, seed, setting, n, p, rep)
        self.truth = np.asarray(design.coefficients(p), dtype=float)
        self.clean = self._draw(n, SAMPLE)

    def _draw(self, n: int, use: int) -> Data:
        seed_globals(self.stream(use).spawn(1)[0])
        return _frozen(self.design.sample(n, self.p, self.stream(use)))

    def sample(self, epsilon: float, y0: float) -> Data:
        """Return the sample of one cell."""
        if epsilon == 0:
            return self.clean
        streams.seed_globals(*self._seeds_for_outliers)
        return contaminated(self.design, *self.clean, epsilon, y0, self.stream(OUTLIERS))

    @functools.cached_property
    def _seeds_for_outliers(self) -> list[int]:
        return _global_seeds(self.stream(OUTLIERS).spawn(1)[0])

    @functools.cached_property
    def fresh(self) -> Data:
        """Further clean rows, which no estimator has seen."""
        return self._draw(max(self.n, _FRESH_ROWS), FRESH)
