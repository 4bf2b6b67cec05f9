"""What a worker does with a task: fit here, or in a sandbox if the code is not all ours."""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import psutil

from pmt.exceptions import UserError
from pmt.runtime.sandbox import Lost, Sandbox
from pmt.runtime.targets import Record
from pmt.simulation import legacy
from pmt.simulation.define import randomness, streams
from pmt.simulation.define.dependencies import edited_since
from pmt.simulation.define.entries import check_code, make_importable
from pmt.simulation.define.plan import Columns, Group
from pmt.simulation.run import bench

if TYPE_CHECKING:
    import pyarrow as pa

T = TypeVar("T")

_ONE_TASK = threading.Lock()  # the global generators and the warnings belong to the process
_SANDBOX = Sandbox()


@dataclass(frozen=True)
class Task:
    """Some slots of a group, in some replications. It becomes one file."""

    number: int  # of the group in the plan
    group: Group
    reps: list[int]
    slots: tuple[int, ...]
    columns: Columns


class Done(NamedTuple):
    """The result of a task."""

    number: int
    table: "pa.Table"
    probe: streams.Probe  # of the streams that drew the samples
    seconds: float


class _Run:
    """What a process keeps during one run, and must forget before the next: code may be edited."""

    def __init__(self) -> None:
        self.token: object = self  # no run has this
        self.probes: dict[str, streams.Probe] = {}

    def enter(self, token: object) -> None:
        if token != self.token:
            close()
            self.token, self.probes = token, {}


_RUN = _Run()


def _needs_sandbox(group: Group) -> bool:
    """Tell whether a group has foreign code, or a module edited since this process loaded it."""
    began = psutil.Process().create_time() - 1  # it is known to the second
    is_trusted = all(map(group.is_trusted, group.estimators))
    return not is_trusted or edited_since(group.setting.sources, began)


def _where_samples_are_drawn(group: Group, compute: Callable[[], T]) -> T:
    with _ONE_TASK:
        found = _SANDBOX.call(compute) if _needs_sandbox(group) else compute()
    if isinstance(found, Lost):
        raise UserError(f"The design of {group.setting.name} fails. {found.message}.")
    return found


def probe(group: Group, store_format: int = 0) -> streams.Probe:
    """Return the checksums of the group's random streams; by default in today's format."""
    compute = functools.partial(legacy.probe_in_format, group, store_format)
    return _where_samples_are_drawn(group, compute)


def randomness_fault(group: Group) -> str | None:
    """Return a sentence on how the group's design ignores its generator, if it does."""
    return _where_samples_are_drawn(group, functools.partial(randomness.fault, group))


@contextlib.contextmanager
def _steps(task: Task) -> Iterator[Callable[[int], tuple[list[Record], float]]]:
    """Yield a function from a fit's number in the task to its rows, and its time on the clock."""
    reps, slots = task.reps, task.slots

    def step(number: int) -> tuple[list[Record], float]:
        began, (rep, slot) = time.perf_counter(), divmod(number, len(slots))
        return fit(reps[rep], slots[slot]), time.perf_counter() - began

    with streams.globals_restored(), bench.fitter(task.group) as fit:
        yield step


def run_task(
    task: Task, folders: list[Path], timeout: float | None = None, token: object = None
) -> Done:
    """Fit what the task lists. `timeout` limits each fit of an estimator that is not ours."""
    from pmt.simulation.storage import schema  # the sandbox need not import Arrow

    make_importable(folders)
    group, fits = task.group, [(rep, slot) for rep in task.reps for slot in task.slots]
    for entry in (group.setting, *group.estimators):
        check_code(entry)
    with _ONE_TASK:
        _RUN.enter(token)
        if _needs_sandbox(group):
            allowed = [
                math.inf if group.is_trusted(e) else timeout or math.inf for e in group.estimators
            ]
            limits = [allowed[slot % len(allowed)] for slot in task.slots] * len(task.reps)
            results = _SANDBOX.take(functools.partial(_steps, task), limits)
        else:
            with _steps(task) as step:
                results = list(map(step, range(len(fits))))
    for i, result in enumerate(results):
        if isinstance(result, Lost):  # it cost about a time-out, or a new process
            results[i] = [{"status": "failed", "message": result.message}], timeout or 1.0
    if group.path not in _RUN.probes:
        _RUN.probes[group.path] = probe(group)
    table = schema.table(group, task.columns, fits, [rows for rows, _ in results])
    return Done(task.number, table, _RUN.probes[group.path], sum(spent for _, spent in results))


def begin(token: object) -> None:
    """Begin a run in this process."""
    _RUN.enter(token)


def close() -> None:
    """End this process's sandbox, whose modules would otherwise outlive an edit."""
    _SANDBOX.stop()
    _RUN.token = _RUN
