"""Where tasks run. Nothing else knows about back ends."""

import contextlib
import importlib.util
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import TypeVar

import joblib

from pmt._runtime.errors import unknown
from pmt._runtime.processes import follow
from pmt._runtime.targets import Record
from pmt.arguments import whole_number
from pmt.exceptions import UserError

Item = TypeVar("Item")
Result = TypeVar("Result")

_BACKENDS = ("loky", "dask")
# Slurm, PBS Pro, Torque, Grid Engine and LSF announce a task's CPUs in these.
_ALLOTMENTS = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",
    "PBS_NUM_PPN",
    "NSLOTS",
    "LSB_DJOB_NUMPROC",
)


def allotted_cpus() -> int | None:
    """Return the CPUs that a batch scheduler gave this task, if one did."""
    values = (os.environ.get(name, "") for name in _ALLOTMENTS)
    return next((int(value) for value in values if value.isdecimal() and int(value) > 0), None)


@dataclass(frozen=True)
class Workers:
    """A back end, and the number of processes to start."""

    backend: str = "loky"
    count: int = 1
    address: str | None = None

    @classmethod
    def from_config(cls, config: Record) -> "Workers":
        """Check the keys `n_jobs`, `backend` and `dask`."""
        backend, asked = config.get("backend", "loky"), config["n_jobs"]
        if backend not in _BACKENDS:
            raise unknown("backend", backend, _BACKENDS)
        if backend == "dask" and importlib.util.find_spec("distributed") is None:
            raise UserError("backend=dask needs the extra: pip install 'pmt-glm[dask]'.")
        every = asked in ("all", -1, None)
        count = (
            joblib.cpu_count()
            if every
            else whole_number("n_jobs (or all)", asked, least=1, error=UserError)
        )
        address = config.get("dask", {}).get("address")
        if address and backend != "dask":
            raise UserError(f"dask.address={address} needs backend=dask.")
        return cls(backend, min(count, allotted_cpus() or count), address)

    def __str__(self) -> str:
        if self.address:
            return f"the Dask cluster at {self.address}"
        noun = "Dask worker" if self.backend == "dask" else "worker"
        return f"{self.count} {noun}{'s' if self.count > 1 else ''}"


@contextlib.contextmanager
def _deaf_children() -> Iterator[None]:
    """Processes started meanwhile ignore Ctrl-C, and leave it to the runner to stop them."""
    if threading.current_thread() is not threading.main_thread():  # only that one has signals
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _start_worker(parent: int, surroundings: object) -> None:
    """joblib reuses its workers unless their arguments differ, so `surroundings` is one of those.

    A worker keeps the folder, the module path and the environment with which it was started.
    """
    follow(parent)


@contextlib.contextmanager
def map_unordered(
    function: Callable[[Item], Result], items: Iterable[Item], workers: Workers
) -> Iterator[Iterator[Result]]:
    """Yield an iterator over `function(item)`. Leaving the block stops the workers."""
    with contextlib.ExitStack() as stack:
        if workers.backend == "dask":
            from pmt._runtime import dask_backend  # an optional extra

            client = dask_backend.connect(workers.address, workers.count, stack)
            yield dask_backend.results(client, function, items)
            return
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", r".*tasks (which|have been)", UserWarning)
        stack.enter_context(joblib.parallel_config("loky", inner_max_num_threads=1))
        parallel = joblib.Parallel(
            workers.count,
            return_as="generator_unordered",
            batch_size=1,
            max_nbytes=None,
            initializer=_start_worker,
            initargs=(os.getpid(), (os.getcwd(), list(sys.path), dict(os.environ))),
        )
        with _deaf_children():
            results = parallel(map(joblib.delayed(function), items))
        try:
            yield stack.enter_context(contextlib.closing(results))
        except BrokenExecutor as error:
            raise UserError(
                "A worker died: it was killed, or ran out of memory. Finished work is stored; "
                "run the same command to resume."
            ) from error
