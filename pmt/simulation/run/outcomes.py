"""How a fit went: its error, or its warnings."""

import contextlib
import warnings
from collections.abc import Iterator

from pmt.runtime.targets import Record

_LONGEST_MESSAGE = 300


def described(error: BaseException) -> str:
    """Return an error or a warning as the store holds it."""
    return f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE]


def failure(error: BaseException, where: str = "") -> Record:
    """Return the columns of a fit that raised this."""
    return {"status": "failed", "message": where + described(error)}


class Listener:
    """Hears the warnings of one fit after another."""

    def __init__(self, caught: list[warnings.WarningMessage]) -> None:
        self._caught, self._filters = caught, list(warnings.filters)

    def take(self) -> list[Warning]:
        """Return the warnings since the last call, and undo any filter that was set meanwhile."""
        if warnings.filters != self._filters:
            warnings.resetwarnings()
            warnings.filters[:] = self._filters  # type: ignore[index]
        if not self._caught:
            return []
        heard = [record.message for record in self._caught]
        self._caught.clear()
        return heard  # type: ignore[return-value]


@contextlib.contextmanager
def listening() -> Iterator[Listener]:
    """Catch every warning, but those that depend on when Python imports or collects garbage."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        for category in (ResourceWarning, ImportWarning):
            warnings.simplefilter("ignore", category)
        assert caught is not None
        yield Listener(caught)


def success(heard: list[Warning], converged: bool = True) -> Record:
    """Return the columns of a fit that gave a result.

    Several libraries have a class named ConvergenceWarning. Any of them marks the fit.
    """
    row = {"status": "ok"}
    for warning in reversed(heard):  # so that the first of each sort is kept
        if any(kind.__name__ == "ConvergenceWarning" for kind in type(warning).__mro__):
            row |= {"status": "unconverged", "message": str(warning)[:_LONGEST_MESSAGE]}
        else:
            row["first_warning"] = described(warning)
    if not converged and row["status"] == "ok":
        row |= {"status": "unconverged", "message": "It says that it did not converge."}
    return row
