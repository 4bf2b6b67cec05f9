"""A process of its own for code that may crash or hang, kept for as long as it lives.

It takes many steps without a word to its parent. Before each, it notes the step's number and
deadline in shared memory, so the parent knows which step to blame for a crash or a hang.
"""

import atexit
import contextlib
import functools
import math
import mmap
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import IO, Any, NamedTuple

import psutil

from pmt._runtime.processes import end_with_children, follow
from pmt.exceptions import UserError

# Sets up, and yields a function from a step's number to its result.
Steps = Callable[[], AbstractContextManager[Callable[[int], Any]]]

_GONE, _FINISHED = "gone", "finished"  # in the queue of answers
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Unbuffered, so that the first request stays in the pipe.
_START = "import os, pickle, sys; sys.path[:] = pickle.load(os.fdopen(os.dup(0), 'rb', 0)); "
_STEP, _DEADLINE = range(2)  # the two doubles of the shared memory
_SEND_EVERY = 0.05  # seconds; after a crash, the unsent results are computed again


class Lost(NamedTuple):
    """In place of a step's result: the process crashed, or was stopped for taking too long."""

    message: str


def _listen(pipe: IO[bytes], answers: queue.SimpleQueue[Any]) -> None:
    with pipe, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            answers.put(pickle.load(pipe))
    answers.put(_GONE)


def _cause(status: int) -> str:
    with contextlib.suppress(ValueError):
        return signal.Signals(-status).name
    return f"exit status {status}"


def _shared(path: str) -> Any:
    with open(path, "r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 0)).cast("d")


@contextlib.contextmanager
def _one_step(function: Callable[[], object]) -> Iterator[Callable[[int], object]]:
    yield lambda number: function()


class Sandbox:
    """Takes steps in another process, which is started again when it has been lost."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        atexit.register(self.stop)

    def _start(self) -> subprocess.Popen[bytes]:
        self.stop()
        with tempfile.NamedTemporaryFile(prefix="pmt-", delete=False) as file:
            file.write(bytes(16))
        self._path, self._marks = file.name, _shared(file.name)
        code = f"{_START}from {__name__} import serve; serve({os.getpid()}, {file.name!r})"
        process = self._process = subprocess.Popen(
            [sys.executable, "-c", code],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=dict.fromkeys(_THREAD_LIMITS, "1") | dict(os.environ),
            start_new_session=True,  # Ctrl-C is the runner's business
        )
        assert process.stdin is not None
        pickle.dump(sys.path, process.stdin)
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=_listen, args=(process.stdout, self._answers), daemon=True).start()
        return process

    def _attempt(self, steps: bytes, limits: dict[int, float], results: dict[int, Any]) -> None:
        """Add to `results`, until all the steps are taken or one is lost."""
        process = self._process if self._process and self._process.poll() is None else self._start()
        assert process.stdin is not None
        self._marks[_STEP], self._marks[_DEADLINE] = -1, math.inf
        with contextlib.suppress(BrokenPipeError):  # the answer will say so
            pickle.dump((sys.path, steps, limits), process.stdin)
            process.stdin.flush()
        shortest = min(1.0, *limits.values())
        while True:
            step, left = int(self._marks[_STEP]), self._marks[_DEADLINE] - time.monotonic()
            if left < 0:
                results[step] = Lost(f"Timeout: no result within timeout={limits[step]:g} seconds")
                return self.stop()
            try:
                answer = self._answers.get(timeout=min(left, shortest))
            except queue.Empty:
                continue
            if isinstance(answer, dict):
                results |= answer
            elif isinstance(answer, Exception):
                raise answer
            elif answer == _FINISHED:
                return None
            else:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(5)
                step = int(self._marks[_STEP])
                self.stop()
                if step < 0:
                    cause = _cause(process.returncode)
                    raise UserError(f"The process died ({cause}) while it loaded your code.")
                results[step] = Lost(f"Crash: the process died ({_cause(process.returncode)})")
                return None

    def take(self, steps: Steps, limits: list[float]) -> list[Any]:
        """Return each step's result, or `Lost`. `limits` holds the seconds that each may take."""
        packed, results = pickle.dumps(steps), dict[int, Any]()
        try:
            while left := {i: limit for i, limit in enumerate(limits) if i not in results}:
                self._attempt(packed, left, results)
        except BaseException:  # after an interruption, its answers would be taken for later ones
            self.stop()
            raise
        return [results[i] for i in range(len(limits))]

    def call(self, function: Callable[[], object]) -> Any:
        """Return `function()`, or `Lost`."""
        return self.take(functools.partial(_one_step, function), [math.inf])[0]

    def stop(self) -> None:
        """End the process, and any that it started."""
        if (process := self._process) is None:
            return
        self._process = None
        if process.poll() is None:
            end_with_children(psutil.Process(process.pid))
        if hasattr(os, "killpg"):  # the children of a crashed process have no parent to show
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        self._marks = None
        with contextlib.suppress(OSError):
            process.stdin.close()  # type: ignore[union-attr]
        with contextlib.suppress(OSError):
            os.unlink(self._path)


def _answers(steps: Steps, limits: dict[int, float], marks: Any) -> Iterator[object]:
    """Yield the results by step, in batches."""
    with steps() as step:
        batch, sent = {}, time.monotonic()
        for number, limit in limits.items():
            marks[_STEP], marks[_DEADLINE] = number, time.monotonic() + limit
            batch[number] = step(number)
            marks[_DEADLINE] = math.inf
            if time.monotonic() - sent > _SEND_EVERY:
                yield batch
                batch, sent = {}, time.monotonic()
    yield batch
    yield _FINISHED


def serve(parent: int, path: str) -> None:
    """In the other process: answer requests until the parent goes."""
    requests, pipe = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the code prints must not be taken for an answer
    follow(parent, lambda: end_with_children(psutil.Process()))
    marks = _shared(path)
    with contextlib.suppress(OSError):  # Windows leaves that to the parent
        os.unlink(path)

    def send(answer: object) -> None:
        sys.stdout.flush()
        pickle.dump(answer, pipe)
        pipe.flush()

    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            sys.path[:], steps, limits = pickle.load(requests)
            try:
                for answer in _answers(pickle.loads(steps), limits, marks):
                    send(answer)
            except UserError as error:
                send(UserError(str(error)))
            except Exception as error:  # its own class may not survive pickling
                send(UserError(f"Your code failed outside a fit. {type(error).__name__}: {error}"))
