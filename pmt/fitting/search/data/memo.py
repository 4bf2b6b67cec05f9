"""Results that several fits to the same data can reuse."""

import time
from collections.abc import Callable, Hashable
from typing import Self, TypeVar, cast

T = TypeVar("T")


class Memo:
    """Keeps each result with the processor time that it took."""

    # A simulation reads no warnings about the data, and so need not pay for looking for them.
    examines_fits = True
    # Nor, if it stores only the coefficients, for the path, the rows' weights and the errors.
    describes_fits = True

    # What depends on X and the weights alone. A simulation hands it on to samples that share them.
    _of_columns: "Memo | None" = None

    def __init__(self) -> None:
        self.seconds_reused = 0.0
        self._data: tuple[object, ...] | None = None
        self._results: dict[Hashable, tuple[object, float]] = {}

    def for_other_responses(self) -> Self:
        """Return an empty memo for a sample with the same X, weights and offset."""
        other = type(self)()
        other.examines_fits, other.describes_fits = self.examines_fits, self.describes_fits
        other._of_columns = self._of_columns = self._of_columns or Memo()
        return other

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
        if (found := self._results.get(key)) is not None:
            self.seconds_reused += found[1]
        else:
            began = time.process_time() + self.seconds_reused
            found = compute(), time.process_time() + self.seconds_reused - began
            self._results[key] = found
        return cast(T, found[0])

    def recall_of_columns(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Like `recall`, for a result that does not depend on y."""
        if (wider := self._of_columns) is None:
            return compute()
        before, result = wider.seconds_reused, wider.recall(key, compute)
        self.seconds_reused += wider.seconds_reused - before
        return result
