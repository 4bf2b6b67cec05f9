"""A process's parent and its children."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator

import psutil

_ANY_WAIT = 1e-4  # seconds: no process starts and ends sooner
_LONG_WAIT = 0.01  # seconds: a tick of the clock that times other processes


def follow(parent: int, end: Callable[[], None] = lambda: os._exit(1)) -> None:
    """In a worker: `end` if this process dies, since nobody would store the results.

    It need not be the direct parent: in a Windows environment, python.exe is only a launcher.
    """

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        end()

    threading.Thread(target=watch, daemon=True).start()


def end_with_children(process: psutil.Process) -> None:
    """Kill a process and all that it started."""
    with contextlib.suppress(psutil.Error):
        for member in [*process.children(recursive=True), process]:
            with contextlib.suppress(psutil.Error):
                member.kill()


@contextlib.contextmanager
def handling(number: signal.Signals, handler: Callable[[int, object], None]) -> Iterator[None]:
    """Handle a signal meanwhile. Leave SIGTERM to a program that has claimed it, like submitit."""
    before = signal.getsignal(number)
    is_free = before == signal.SIG_DFL or number == signal.SIGINT
    if not is_free or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


class Stopwatch:
    """Times calls in processor seconds: this process's, and if `with_children`, its descendants'.

    Finding children takes milliseconds, so it is done only after a call that waited for something,
    and never while the watch runs.
    """

    def __init__(self, *, with_children: bool) -> None:
        self._with_children = with_children
        self._children = psutil.Process().children(recursive=True) if with_children else []
        self._others = self._childrens_seconds()

    def _childrens_seconds(self) -> float:
        ended = os.times()
        total = ended.children_user + ended.children_system
        for child in self._children:
            with contextlib.suppress(psutil.Error):
                total += sum(child.cpu_times()[:4])
        return total

    def start(self) -> None:
        """Begin a call."""
        self._wall, self._processor = time.perf_counter(), time.process_time()

    def stop(self) -> float:
        """Return the seconds since `start`."""
        used = time.process_time() - self._processor
        waited = time.perf_counter() - self._wall - used
        if not self._with_children or (waited < _ANY_WAIT and not self._children):
            return used
        if waited > _LONG_WAIT:
            self._children = psutil.Process().children(recursive=True)
        before, self._others = self._others, self._childrens_seconds()
        return used + max(self._others - before, 0.0)
