"""Lines that say how far a long fit is, for `verbose`."""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar

_BEGAN: ContextVar[float | None] = ContextVar("began", default=None)


@contextlib.contextmanager
def shown(verbose: bool) -> Iterator[None]:
    """Print what is said within this block, if `verbose`."""
    token = _BEGAN.set(time.monotonic() if verbose else None)
    try:
        yield
    finally:
        _BEGAN.reset(token)


def is_shown() -> bool:
    """Tell whether anyone is listening."""
    return _BEGAN.get() is not None


def say(text: str) -> None:
    """Print a line with the time since the fit began."""
    if (began := _BEGAN.get()) is not None:
        print(f"[pmt {time.monotonic() - began:6.1f} s] {text}", flush=True)
