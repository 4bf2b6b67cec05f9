"""Results that several fits to the same data can reuse."""

import time
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

T = TypeVar("T")


class Memo:
    """Keeps each result with the processor time that it took."""

    # A simulation reads no warnings about the data, and so need not pay for looking for them.
    examines_fits = True

    def __init__(self) -> None:
        self.seconds_reused = 0.0
        self._data: tuple[object, ...] | None = None
        self._results: dict[Hashable, tuple[object, float]] = {}

    def claim(self, *data: object) -> None:
        """Tie the results to these very objects, and refuse any others from now on."""
        if self._data is None:
            self._data = data
        elif any(a is not b for a, b in zip(data, self._data, strict=True)):
            raise ValueError(
                "This SharedWork belongs to other arrays. Make a new one for new data."
            )

    def recall(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the result under `key`, computing it the first time."""
        if key in self._results:
            self.seconds_reused += self._results[key][1]
        else:
            began = time.process_time()
            self._results[key] = compute(), time.process_time() - began
        return cast(T, self._results[key][0])
