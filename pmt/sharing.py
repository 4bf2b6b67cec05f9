"""Reuse of work among estimators that are fitted to the same data."""

import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class SharedWork:
    """Lets several fits to the same arrays share their standardization, start and path.

    The results are the same as without it. The arrays must not change meanwhile, and the fits
    must not run at the same time.

    Attributes
    ----------
    seconds_reused : float
        Processor time that fits have been spared so far.

    Examples
    --------
    >>> import numpy as np, pmt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 5))
    >>> y = rng.poisson(np.exp(1 + X[:, 0]))
    >>> shared = pmt.SharedWork()
    >>> lasso = pmt.MTRegressor().fit(X, y, shared=shared)
    >>> relaxed = pmt.MTRegressor(relax=True).fit(X, y, shared=shared)
    """

    def __init__(self) -> None:
        self.seconds_reused = 0.0
        self._data: tuple[object, ...] | None = None
        self._results: dict[Hashable, tuple[Any, float]] = {}

    def _bind(self, *data: object) -> None:
        if self._data is None:
            self._data = data
        elif any(a is not b for a, b in zip(data, self._data, strict=True)):
            raise ValueError(
                "This SharedWork belongs to other arrays. Make a new one for new data."
            )

    def _get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key in self._results:
            self.seconds_reused += self._results[key][1]
        else:
            began = time.thread_time()
            self._results[key] = compute(), time.thread_time() - began
        return self._results[key][0]
