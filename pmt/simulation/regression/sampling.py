"""The samples of one replication of a regression study."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from pmt._runtime.targets import Record
from pmt.arrays import FloatArray, Mask
from pmt.fitting.objective.families import Family, resolve_family
from pmt.simulation.define import modules, streams
from pmt.simulation.regression.data import RegressionData
from pmt.simulation.regression.designs import Design, generator

Data = tuple[FloatArray, FloatArray]  # X and y

SAMPLE, OUTLIERS, ESTIMATORS, FRESH, MEASURES, VALIDATION = range(6)  # a replication's streams
_FRESH_ROWS = 1000


def _global_seeds(rng: np.random.Generator) -> list[int]:
    return rng.integers(2**32, size=2).tolist()


def seed_globals(rng: np.random.Generator) -> None:
    """Seed the global generators from this one."""
    streams.seed_globals(*_global_seeds(rng))


def for_probe(design: Design, n: int, p: int, attempt: int) -> Data:
    """Draw a sample from streams that no replication uses."""
    seed_globals(generator(0, "probe", 0, 0, attempt, 2))
    return design.sample(n, p, generator(0, "probe", 0, 0, attempt, 1))


class Replication(ABC):
    """The samples of a group's cells. The levels of its factors share their random numbers."""

    stream: Callable[[int], np.random.Generator]  # for one of the uses above
    clean: RegressionData  # as an oracle sees it

    @abstractmethod
    def sample(self, *cell: float) -> RegressionData:
        """Return the sample of one cell."""

    def offered(self, data: RegressionData, *cell: float) -> Record:
        """Return what an estimator may ask for, beside X and y."""
        return data.offered

    @property
    @abstractmethod
    def fresh(self) -> Data:
        """At least 1000 further clean rows, which no estimator has seen."""

    def _seeded(self, use: int) -> np.random.Generator:
        seed_globals(self.stream(use).spawn(1)[0])
        return self.stream(use)


class OfAFunction(Replication):
    """The design is a function of a generator, and returns `RegressionData`."""

    def __init__(self, draw: Callable[..., Any], seed: int, setting: str, rep: int) -> None:
        self._draw, self.stream = draw, functools.partial(streams.stream, seed, setting, rep)
        self._data = draw(self._seeded(SAMPLE))
        if not isinstance(self._data, RegressionData):
            raise TypeError(f"it must return RegressionData, not a {type(self._data).__name__}")
        self.clean = self._without_outliers(self._data)

    @staticmethod
    def _without_outliers(data: RegressionData) -> RegressionData:
        kept = slice(None) if data.outliers is None else ~data.outliers
        return RegressionData(data.X[kept], data.y[kept], data.truth, family=data.family)

    def sample(self, *cell: float) -> RegressionData:
        return self._data  # type: ignore[no-any-return]

    @functools.cached_property
    def fresh(self) -> Data:  # type: ignore[override]
        """The clean rows of further samples. Under another truth, y is drawn anew."""
        rng, truth, samples = self._seeded(FRESH), self.clean.truth, list[RegressionData]()
        while sum(max(len(sample.y), 1) for sample in samples) < _FRESH_ROWS:
            samples.append(self._without_outliers(self._draw(rng)))
        X, y = map(np.concatenate, zip(*samples, strict=True))
        if all(np.array_equal(sample.truth, truth) for sample in samples):
            return X, y
        if not isinstance(self.clean.family, Family | str):
            raise ValueError(
                "each sample has a truth of its own, so fresh responses need RegressionData's "
                "family, such as pmt.Gaussian(2.0)."
            )
        y = resolve_family(self.clean.family).sample(truth[0] + X @ truth[1:], rng)
        return X, y.astype(float)


class OfAnObject(Replication):
    """The design is a `Design`: one clean sample has a contaminated version for each cell."""

    def __init__(self, design: Any, seed: int, setting: str, n: int, p: int, rep: int) -> None:
        self.design, self.n, self.p = design, n, p
        self.stream = functools.partial(generator, seed, setting, n, p, rep)
        self.clean = self._draw(n, self._seeded(SAMPLE))

    def _draw(self, n: int, rng: np.random.Generator) -> RegressionData:
        X, y = self.design.sample(n, self.p, rng)
        truth, family = self.design.coefficients(self.p), getattr(self.design, "family", None)
        has_mask = hasattr(self.design, "contaminate")
        return RegressionData(
            X, y, truth, np.zeros(len(y), bool) if has_mask else None, None, family
        )

    def sample(self, *cell: float) -> RegressionData:
        if not any(cell):
            return self.clean
        if not hasattr(self.design, "contaminate"):
            raise TypeError(f"{type(self.design).__name__} has no method contaminate.")
        streams.seed_globals(*self._seeds_for_outliers)
        X, y = self.design.contaminate(*self.clean, *cell, self.stream(OUTLIERS))
        mask = self._outliers(X, y, epsilon=cell[0])
        return RegressionData(X, y, self.clean.truth, mask, None, self.clean.family)

    def _outliers(self, X: Any, y: Any, epsilon: float) -> Mask | None:
        """Our designs say which rows they hit. Of another's, those that changed are taken."""
        if modules.is_ours(getattr(self.design.contaminate, "__module__", "")):
            return self.design.hit(len(y), epsilon, self.stream(OUTLIERS))  # type: ignore[no-any-return]
        if np.shape(X) != self.clean.X.shape:
            return None
        return (np.asarray(y) != self.clean.y) | (np.asarray(X) != self.clean.X).any(axis=1)

    def offered(self, data: RegressionData, *cell: float) -> Record:
        """The validation sample is drawn like the sample itself, with outliers."""
        X, y = self._draw(self.n, rng := self._seeded(VALIDATION))
        return {"validation": self.design.contaminate(X, y, *cell, rng) if any(cell) else (X, y)}

    @functools.cached_property
    def _seeds_for_outliers(self) -> list[int]:
        return _global_seeds(self.stream(OUTLIERS).spawn(1)[0])

    @functools.cached_property
    def fresh(self) -> Data:  # type: ignore[override]
        """Further clean rows."""
        X, y = self._draw(max(self.n, _FRESH_ROWS), self._seeded(FRESH))
        return X, y
