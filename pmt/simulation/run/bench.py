"""One fit of any study: draw the sample, time the estimator, and note how it went."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator

from pmt._runtime.processes import Stopwatch
from pmt._runtime.reads import LISTENER
from pmt._runtime.targets import Record
from pmt.simulation.define.contracts import Adapter, Fit, WarmingUp
from pmt.simulation.define.plan import Group
from pmt.simulation.kinds import kind_named

_LONGEST_MESSAGE = 300


def _described(error: BaseException) -> str:
    """Return an error or a warning as the store holds it."""
    return f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE]


def _failure(error: BaseException, where: str = "") -> Record:
    """Return the columns of a fit that raised an error."""
    return {"status": "failed", "message": where + _described(error)}


class Listener:
    """Hears the warnings of one fit after another."""

    def __init__(self, caught: list[warnings.WarningMessage]) -> None:
        self._caught, self._filters = caught, list(warnings.filters)

    def take(self) -> list[Warning]:
        """Return the warnings since the last call, and undo any filter that was set meanwhile."""
        if warnings.filters != self._filters:
            warnings.resetwarnings()
            warnings.filters[:] = self._filters  # type: ignore[index]
        if not self._caught:
            return []
        heard = [record.message for record in self._caught]
        self._caught.clear()
        return heard  # type: ignore[return-value]


@contextlib.contextmanager
def _listening() -> Iterator[Listener]:
    """Catch every warning, but those that depend on when Python imports or collects garbage."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        for category in (ResourceWarning, ImportWarning):
            warnings.simplefilter("ignore", category)
        assert caught is not None
        yield Listener(caught)


def _success(heard: list[Warning], converged: bool | None) -> Record:
    """Return the columns of a fit that gave a result.

    Several libraries have a class named ConvergenceWarning. Any of them marks the fit, unless that
    says that it converged: the warning may be of an inner step.
    """
    row = {"status": "ok"}
    for warning in reversed(heard):  # so that the first of each sort is kept
        names = {kind.__name__ for kind in type(warning).__mro__}
        if "ConvergenceWarning" in names and not converged:
            row |= {"status": "unconverged", "message": str(warning)[:_LONGEST_MESSAGE]}
        else:
            row["first_warning"] = _described(warning)
    if converged is False and row["status"] == "ok":
        row |= {"status": "unconverged", "message": "It says that it did not converge."}
    return row


class Bench:
    """Fits the estimators of one group. Whatever goes wrong is stored, and the next fit goes on."""

    def __init__(self, group: Group, adapter: Adapter, listener: Listener) -> None:
        self.adapter, self.listener, self.measures = adapter, listener, group.measures()
        self._is_oracle = [bool(entry.study.get("oracle")) for entry in group.estimators]
        self._setting_id, self._ids = group.setting.id, [entry.id for entry in group.estimators]
        self._oracles: dict[int, list[Record]] = {}  # they see no outliers, so one fit serves all
        self._rep, self._design_warnings = -1, list[Warning]()
        # Our own estimators run in the runner's process, where SystemExit means that it must stop.
        is_trusted = all(map(group.is_trusted, group.estimators))
        self._errors = (Exception,) if is_trusted else (Exception, SystemExit)
        for entry, estimator in zip(group.estimators, adapter.estimators, strict=True):
            if isinstance(estimator, WarmingUp):
                LISTENER.readers = (entry.id,)
                estimator.warm_up()
        self.watch = Stopwatch(with_children=not is_trusted)

    def fit(self, rep: int, slot: int, earlier: Record | None = None) -> list[Record]:
        """Return the rows of one fit. If an `earlier` row still holds, it is only measured."""
        cell, estimator = divmod(slot, len(self._is_oracle))
        if rep != self._rep:
            self._rep, self._oracles, self._design_warnings = rep, {}, []
        self.listener.take()
        LISTENER.readers = (self._setting_id,)
        try:
            self.adapter.draw(rep, cell)
        except self._errors as error:
            return [_failure(error, "In the design: ")]
        self._design_warnings += self.listener.take()
        if estimator in self._oracles:
            return [row | {"cpu_seconds": 0.0} for row in self._oracles[estimator]]
        rows = self._attempt(estimator, earlier)
        if self._is_oracle[estimator]:
            self._oracles[estimator] = rows
        return rows

    def _attempt(self, estimator: int, earlier: Record | None) -> list[Record]:
        trial, seconds = self.adapter.trial(estimator), None
        LISTENER.readers = (self._ids[estimator],)
        if earlier and (rows := trial.recall(earlier)):
            measured = self._measured(trial.describe(None, rows))
            return [row | measured | {"cpu_seconds": 0.0} for row in rows]
        self.watch.start()
        try:
            output = trial.run()
            seconds = self.watch.stop()
            rows, converged = trial.read(output)
            common = _success(self.listener.take() + self._design_warnings, converged)
            if self.measures:
                common |= self._measured(trial.describe(output, rows))
        except self._errors as error:
            seconds = self.watch.stop() if seconds is None else seconds
            rows, common = [{}], _failure(error)
        common["seconds"], common["cpu_seconds"] = seconds + trial.seconds_reused, seconds
        for row in rows:
            row |= common
        return rows

    def _measured(self, fit: Fit) -> Record:
        """Return the user's measures of a fit. If one fails, the fit itself stands."""
        columns: Record = {}
        LISTENER.readers = (self._setting_id,)
        for name, measure in self.measures.items():
            self.adapter.seed_measure()
            try:
                columns[name] = float(measure(fit))
                if not math.isfinite(columns[name]):
                    raise ValueError(f"it is {columns.pop(name)}")
            except Exception as error:  # the user's code can raise anything
                columns["message"] = f"The measure {name} failed. {_described(error)}"
        return columns


@contextlib.contextmanager
def fitter(group: Group) -> Iterator[Callable[[int, int, Record | None], list[Record]]]:
    """Yield `Bench.fit` for a group."""
    kind = kind_named(group.setting.kind)
    if any(entry.uses_solver for entry in group.estimators):
        kind.load_solver()
    with _listening() as listener, kind.adapter(group, alone=False) as adapter:
        yield Bench(group, adapter, listener).fit
