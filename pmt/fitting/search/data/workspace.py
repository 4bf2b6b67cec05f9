"""The solver's memory, which grows with the working set; and calls that Ctrl-C can stop."""

import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import TypeVar

from pmt._kernels.solver import host, structures as s
from pmt.fitting import progress
from pmt.fitting.inputs import memory

T = TypeVar("T")

_FIRST_SIDE = 320  # most working sets stay smaller
_LONG_CALL = 2_000_000  # entries of X from which a call can take seconds
_POLL_SECONDS = 0.2  # seconds; on Windows, a wait without end cannot be interrupted
_LINES = {
    host.SOLVED_STRENGTH: "alpha={0:.3g}: df={1:.1f}",
    host.FORWARD_STEP: "forward search: {0:.0f} columns",
}


class SolverMemory:
    """Holds the workspace for one matrix."""

    def __init__(self, X: s.Matrix, columns: int) -> None:
        n = X.dense.shape[1]
        # A lasso has at most n non-zero slopes, and its working set about half as many more. A
        # larger one is solved on dense columns without a Gram matrix.
        self._most = columns if len(X.shifts) else min(columns, n + n // 2 + 2 * s.WIDTH)
        self._is_small = X.dense.size + X.values.size < _LONG_CALL and self._most <= _FIRST_SIDE
        self._allocate = partial(
            s.Workspace.of, columns, n, min(self._most, _FIRST_SIDE), self._most
        )
        self.work = self._allocate()

    def _grow(self, work: s.Workspace, size: int) -> None:
        side = min(max(size, 2 * len(work.gram)), self._most)
        advice = "Use a penalty that selects columns, or fewer of them."
        memory.require(3 * side**2, f"A fit that moves {size:,} columns at once", advice)
        work.set_side(side)

    def call(self, kernel: Callable[..., T], *arguments: object) -> T:
        """Call a kernel that fits. If it may take long or say anything, it runs in a thread.

        Only the main thread is interrupted, so Ctrl-C then neither waits nor gets lost.
        """
        if self._is_small and not progress.is_shown():
            return kernel(*arguments)
        work, errors, context = self.work, list[Exception](), contextvars.copy_context()

        def listen(event: int, first: float, second: float) -> None:
            try:
                if event == host.NEEDS_ROOM:
                    self._grow(work, int(first))
                else:
                    progress.say(_LINES[event].format(first, second))
            except Exception as error:  # it cannot pass through the kernel
                errors.append(error)
                work.state[s.STOPPED] = True

        context.run(host.LISTENER.set, listen)
        work.state[s.LISTENS], pool = progress.is_shown(), ThreadPoolExecutor(1)
        try:
            future = pool.submit(context.run, kernel, *arguments)
            while not future.done():
                wait([future], _POLL_SECONDS)
            if errors:
                raise errors[0]
        except BaseException:  # the kernel ends after its present step, in a workspace of its own
            work.state[s.STOPPED], self.work = True, self._allocate()
            raise
        finally:
            work.state[s.LISTENS] = False
            pool.shutdown(wait=False)
        return future.result()
