"""What a worker does with a task: fit here, or in a sandbox if the code is not all ours."""

import contextlib
import functools
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from pmt._migrations import stores
from pmt._runtime.reads import LISTENER, Read
from pmt._runtime.sandbox import Lost, Sandbox
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.define import randomness, streams
from pmt.simulation.define.entries import check_code, make_importable
from pmt.simulation.define.plan import Columns, Group
from pmt.simulation.kinds import kind_named
from pmt.simulation.run import bench

if TYPE_CHECKING:
    import pyarrow as pa

T = TypeVar("T")

_ONE_TASK = threading.Lock()  # the global generators and the warnings belong to the process
_SANDBOX = Sandbox()


@dataclass(frozen=True)
class Task:
    """Some slots of a group, in some replications. It becomes one file.

    After `seconds` it begins no further fit. Each finished one is also added to the `journal`, a
    file from which the runner can store it if the task is cut off.
    """

    number: int  # of the group in the plan
    group: Group
    reps: list[int]
    slots: tuple[int, ...]
    columns: Columns
    seconds: float = math.inf
    journal: Path | None = None
    earlier: dict[tuple[int, int], Record] = field(default_factory=dict)  # by replication and slot


# One fit of a task: its number (in which the slot changes fastest), its rows, its seconds on the
# clock, and the files that it read. A class would take as long to pickle as a quick fit takes.
Step = tuple[int, list[Record], float, list[Read]]


class Done(NamedTuple):
    """The result of a task."""

    number: int
    table: "pa.Table"
    probe: streams.Probe  # of the streams that drew the samples
    seconds: float
    reads: list[Read]
    journal: Path | None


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
    """Tell whether a group has foreign code, which every run must load afresh and listen to."""
    has_users_code = any(entry.has_users_code for entry in (group.setting, *group.estimators))
    return has_users_code or not all(map(group.is_trusted, group.estimators))


def _load(group: Group) -> None:
    """In a sandbox: build each entry, and hear which files that reads.

    A module is imported only once, so such a file counts for all entries that share a module.
    """
    LISTENER.start()
    entries = group.setting, *group.estimators
    for entry in entries:
        sharing = (other.id for other in entries if set(other.modules) & set(entry.modules))
        LISTENER.readers = entry.id, *sharing
        role = "setting" if entry is group.setting else "estimator"
        kind_named(entry.kind).build(role, entry)
    LISTENER.readers = ()


def _drawing(group: Group, compute: Callable[[], T]) -> T:
    _load(group)
    LISTENER.readers = (group.setting.id,)
    return compute()


def _where_samples_are_drawn(group: Group, compute: Callable[[], T]) -> T:
    with _ONE_TASK:
        if not _needs_sandbox(group):
            return compute()
        found = _SANDBOX.call(functools.partial(_drawing, group, compute))
    if isinstance(found, Lost):
        raise UserError(f"The design of {group.setting.name} fails. {found.message}.")
    return found  # type: ignore[no-any-return]


def probe(group: Group, store_format: int = 0) -> streams.Probe:
    """Return the checksums of the group's random streams; by default in today's format."""
    compute = functools.partial(stores.probe_in_format, group, store_format)
    return _where_samples_are_drawn(group, compute)


def randomness_fault(group: Group) -> str | None:
    """Return a sentence on how the group's design ignores its generator, if it does."""
    return _where_samples_are_drawn(group, functools.partial(randomness.fault, group))


@contextlib.contextmanager
def _steps(task: Task, deadline: float, *, listens: bool) -> Iterator[Callable[[int], Step | None]]:
    """Yield a function that does the fit of a number; or nothing, once the deadline has passed."""

    def step(number: int) -> Step | None:
        if number and time.time() > deadline:
            return None
        began, (rep, slot) = time.perf_counter(), divmod(number, len(task.slots))
        which = task.reps[rep], task.slots[slot]
        rows = fit(*which, task.earlier.get(which))
        done = number, rows, time.perf_counter() - began, LISTENER.take()
        if journal:
            journal.write(pickle.dumps(done))
        return done

    if listens:
        _load(task.group)
    with contextlib.ExitStack() as stack:
        journal = None
        if task.journal and task.journal.parent.is_dir():  # it is not on another machine
            journal = stack.enter_context(task.journal.open("ab", buffering=0))
        stack.enter_context(streams.globals_restored())
        fit = stack.enter_context(bench.fitter(task.group))
        yield step


def _done(task: Task, steps: list[Step], probe: streams.Probe) -> Done:
    from pmt.simulation.storage import schema  # the sandbox need not import Arrow

    numbers, rows, seconds, reads = zip(*steps, strict=True)
    width = len(task.slots)
    fits = [(task.reps[number // width], task.slots[number % width]) for number in numbers]
    table = schema.table(task.group, task.columns, fits, list(rows))
    heard = [read for of_fit in reads for read in of_fit]
    return Done(task.number, table, probe, sum(seconds), heard, task.journal)


def _in_sandbox(task: Task, deadline: float, timeout: float | None) -> list[Step | None]:
    group = task.group
    allowed = [math.inf if group.is_trusted(e) else timeout or math.inf for e in group.estimators]
    limits = [allowed[slot % len(allowed)] for slot in task.slots] * len(task.reps)
    results = _SANDBOX.take(functools.partial(_steps, task, deadline, listens=True), limits)
    for number, result in enumerate(results):
        if isinstance(result, Lost):  # it cost about a time-out, or a new process
            failure = {"status": "failed", "message": result.message}
            results[number] = number, [failure], timeout or 1.0, []
    return results


def run_task(
    task: Task, folders: list[Path], timeout: float | None = None, token: object = None
) -> Done:
    """Fit what the task lists. `timeout` limits each fit of an estimator that is not ours."""
    make_importable(folders)
    group = task.group
    for entry in (group.setting, *group.estimators):
        check_code(entry)
    with _ONE_TASK:
        _RUN.enter(token)
        deadline = time.time() + task.seconds
        if _needs_sandbox(group):
            steps = _in_sandbox(task, deadline, timeout)
        else:
            with _steps(task, deadline, listens=False) as step:
                steps = list(map(step, range(len(task.reps) * len(task.slots))))
    if group.path not in _RUN.probes:
        _RUN.probes[group.path] = probe(group)
    return _done(task, [step for step in steps if step], _RUN.probes[group.path])


def salvage(task: Task, probe: streams.Probe) -> Done | None:
    """Return the fits that the journal of a task holds, if there are any."""
    assert task.journal
    steps = {}
    cut_short = contextlib.suppress(FileNotFoundError, EOFError, pickle.UnpicklingError)
    with cut_short, task.journal.open("rb") as journal:
        while step := pickle.load(journal):
            steps[step[0]] = step  # after a crash, some are done twice
    return _done(task, list(steps.values()), probe) if steps else None


def begin(token: object) -> None:
    """Begin a run in this process."""
    _RUN.enter(token)


def close() -> None:
    """End this process's sandbox, whose modules would otherwise outlive an edit."""
    _SANDBOX.stop()
    _RUN.token = _RUN
