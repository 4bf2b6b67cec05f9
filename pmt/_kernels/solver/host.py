"""What a running kernel says to Python: that it needs more memory, or how far it is."""

import ctypes
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import llvmlite.binding as llvm
from numba import types

from pmt._kernels.compiling.jit import kernel
from pmt._kernels.solver import structures as s

# The events. Each comes with two numbers.
NEEDS_ROOM, SOLVED_STRENGTH, FORWARD_STEP = range(3)

LISTENER: ContextVar[Callable[[int, float, float], None]] = ContextVar("listener")


@ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_double, ctypes.c_double)
def _receive(event: int, first: float, second: float) -> None:
    LISTENER.get()(event, first, second)


llvm.add_symbol("pmt_receive", ctypes.cast(_receive, ctypes.c_void_p).value)
_send: Any = types.ExternalFunction(
    "pmt_receive", types.none(types.int64, types.float64, types.float64)
)


@kernel
def ask_for_room(w: s.Workspace) -> None:
    """Return once the Gram matrix holds the working set, or else `w.state[STOPPED]` is set."""
    if not w.state[s.STOPPED]:
        _send(NEEDS_ROOM, float(w.state[s.SIZE]), 0.0)
        w.state[s.STOPPED] |= len(w.gram) < min(w.state[s.SIZE], w.state[s.MOST_SIDE])


@kernel
def report(w: s.Workspace, event: int, first: float, second: float) -> None:
    """Tell of progress, if anyone listens."""
    if w.state[s.LISTENS]:
        _send(event, first, second)
