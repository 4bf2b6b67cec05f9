"""The solver's memory, which grows with the working set; and calls that Ctrl-C can stop."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import TypeVar

from pmt.inputs import memory
from pmt.solver import structures as s

T = TypeVar("T")

_FIRST_SIDE = 320  # most working sets stay smaller
_LONG_CALL = 2_000_000  # entries of X, or of the Gram matrix, from which a call can take seconds
_POLL_SECONDS = 0.2  # seconds; on Windows, a wait without end cannot be interrupted


class SolverMemory:
    """Holds the workspace for one matrix."""

    def __init__(self, X: s.Matrix, columns: int) -> None:
        n = X.dense.shape[1]
        # A lasso has at most n non-zero slopes, and its working set about half as many more. A
        # larger one is solved on dense columns without a Gram matrix.
        self._most = columns if len(X.shifts) else min(columns, n + n // 2 + 2 * s.WIDTH)
        self.entries = X.dense.size + X.values.size
        self._allocate = partial(
            s.Workspace.of, columns, n, min(self._most, _FIRST_SIDE), self._most
        )
        self.work = self._allocate()

    def grew(self) -> bool:
        """If the last call stopped for lack of room, make more, and say so."""
        state = self.work.state
        if not state[s.CRAMPED]:
            return False
        state[s.CRAMPED], size = False, int(state[s.SIZE])
        side = min(max(size, 2 * len(self.work.gram)), self._most)
        advice = "Use a penalty that selects columns, or fewer of them."
        memory.require(3 * side**2, f"A fit that moves {size:,} columns at once", advice)
        self.work = self.work.with_side(side)
        return True

    def call(self, kernel: Callable[..., T], *arguments: object) -> T:
        """Call a kernel, adding the workspace. A long call runs in a thread, and can be stopped."""
        if max(self.entries, 4 * self.work.gram.size) < _LONG_CALL:
            return kernel(*arguments, self.work)
        pool, work = ThreadPoolExecutor(1), self.work
        try:
            future = pool.submit(kernel, *arguments, work)
            while not future.done():
                wait([future], _POLL_SECONDS)
        except BaseException:  # the kernel ends after its present step, in a workspace of its own
            work.state[s.STOPPED], self.work = True, self._allocate()
            raise
        finally:
            pool.shutdown(wait=False)
        return future.result()
