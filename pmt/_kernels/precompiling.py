"""Starts processes that compile on the other cores, while this one waits for its first fit.

They run `pmt._kernels.loops.__main__`. They only save time, so they may safely fail.
"""

import atexit
import contextlib
import functools
import os
import subprocess
import sys
import threading
from pathlib import Path

import filelock

_MOST_HELPERS = 5  # with more, the largest entry alone decides the wait


def _stop(helpers: list[subprocess.Popen[bytes]], lock: filelock.BaseFileLock) -> None:
    for helper in helpers:
        helper.kill()
        helper.wait()
    lock.release()


@functools.cache
def start(folder: Path) -> None:
    """Set the spare cores to fill this folder of the cache, unless another process has done so."""
    from joblib import cpu_count  # it knows the limits of a container or a job

    count, lock = min(cpu_count() - 1, _MOST_HELPERS), filelock.FileLock(folder / "helpers.lock")
    if count < 1 or not sys.executable or getattr(sys, "frozen", False):
        return
    command = [sys.executable, "-P", "-m", "pmt._kernels.loops", str(folder), str(os.getpid())]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    helpers, quiet = list[subprocess.Popen[bytes]](), subprocess.DEVNULL
    with contextlib.suppress(OSError, NotImplementedError):  # a lock that is taken is an OSError
        lock.acquire(blocking=False)
        atexit.register(_stop, helpers, lock)
        for _ in range(count):
            helpers.append(
                subprocess.Popen(command, env=variables, stdin=quiet, stdout=quiet, stderr=quiet)
            )
            threading.Thread(target=helpers[-1].wait, daemon=True).start()  # or it stays a zombie
