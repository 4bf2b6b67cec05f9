"""One fit of a regression study: draw the sample, fit the estimator, and measure its error."""

import contextlib
import copy
import functools
import gc
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

import pmt
from pmt import loops
from pmt.arrays import FloatArray, IntArray
from pmt.exceptions import ArgumentError, UserError
from pmt.objective.families import Family
from pmt.runtime.processes import Stopwatch
from pmt.runtime.targets import Record
from pmt.sharing import SharedWork
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.plan import Fitter
from pmt.simulation.regression import competitors, sampling
from pmt.simulation.regression.competitors import Estimator
from pmt.simulation.regression.group import RegressionGroup, term_name
from pmt.simulation.regression.measures import Fit
from pmt.simulation.regression.sampling import Data, Replication
from pmt.simulation.run import outcomes

_REPORTED = {"alpha": "alpha_", "criterion": "criterion_", "df": "df_"}
_NUMBER = (float, int, np.number)
_Z_95 = 1.959963984540054  # for the stored coverage; a summary works from the standard errors


def _is_same(first: FloatArray, second: FloatArray) -> bool:
    return first is second or np.array_equal(first, second)


def _trial_fit(model: Estimator) -> None:
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        model.fit(rng.normal(size=(30, 3)), rng.poisson(3, 30).astype(float) + 1)


@functools.cache
def warm_up() -> None:
    """Load the solver and its tables, so that no timed fit pays for them."""
    loops.load_all()
    _trial_fit(pmt.MTRegressor())
    _trial_fit(pmt.RQLRegressor())
    gc.freeze()  # the collector need not visit the imported modules again


thread_pools = functools.cache(ThreadpoolController)


def check_arguments(entry: Entry) -> None:
    """Refuse an estimator whose arguments would fail on any data."""
    model = competitors.of(entry)
    try:
        if competitors.is_native(model):
            _trial_fit(model.set_params(penalty_factor=None))  # type: ignore[attr-defined]
        elif hasattr(model, "check"):
            model.check()
        elif type(model).__module__.startswith("sklearn.linear_model"):
            model.fit(None, None)  # type: ignore[arg-type]  # it checks its arguments first
    except (ValueError, TypeError) as error:
        # scikit-learn's error for an argument has no public name, but it alone is of both kinds.
        is_both = isinstance(error, ValueError) and isinstance(error, TypeError)
        if isinstance(error, ArgumentError) or is_both:
            raise UserError(f"In the estimator {entry.name}: {error}") from error


class Given(NamedTuple):
    """An estimator, ready to fit, and what it is shown."""

    model: Estimator
    X: FloatArray
    y: FloatArray
    columns: IntArray  # of the design's X

    def coefficients(self, p: int) -> FloatArray:
        """Return the fitted intercept, and a slope for each of the design's p columns."""
        beta = np.zeros(p + 1)
        own = competitors.coefficients(self.model, self.X)
        beta[0], beta[1:][self.columns] = own[0], own[1:]
        return beta


def prepare(entry: Entry, model: Estimator, replication: Replication, sample: Data) -> Given:
    """An oracle gets the true columns of the clean sample, and the true family if it is ours."""
    (X, y), columns = sample, np.arange(replication.group.p)
    if entry.study.get("oracle"):
        (X, y), columns = replication.clean, np.flatnonzero(replication.truth[1:])
        X = X[:, columns] if len(columns) else np.zeros((len(y), 1))
        columns = columns if len(columns) else np.zeros(1, int)
        family = getattr(replication.design, "family", None)
        if isinstance(family, Family) and getattr(model, "family", None) == "poisson":
            model = copy.copy(model)
            model.family = family  # type: ignore[attr-defined]
    if not competitors.is_native(model):  # it may keep state, write to its data, or draw numbers
        model, X, y = copy.deepcopy(model), X.copy(), y.copy()
        rng = replication.stream(sampling.ESTIMATORS)
        seed = int(rng.integers(2**31))
        if getattr(model, "random_state", 0) is None:
            model.random_state = seed  # type: ignore[attr-defined]
        sampling.seed_globals(rng)
    return Given(model, X, y, columns)


class Bench:
    """Fits a group's estimators, and keeps what consecutive fits have in common."""

    def __init__(self, group: RegressionGroup, listener: outcomes.Listener) -> None:
        self.group, self.listener, self.design = group, listener, group.design()
        self.models = [competitors.of(entry) for entry in group.estimators]
        self.measures, self._drawn = group.measures(), (-1, -1)
        self._estimates = {f"estimate_{term_name(j)}": j for j in group.terms}
        self._sample: Data = np.zeros((0, 0)), np.zeros(0)
        self._oracles: dict[int, Record] = {}  # an oracle sees no outliers, so one fit serves all
        for model in self.models:
            getattr(model, "warm_up", lambda: None)()
        self.watch = Stopwatch(with_children=not all(map(competitors.is_native, self.models)))

    def _unshared(self) -> SharedWork:
        work = SharedWork()
        work.examines_fits = False
        work.describes_fits = bool(self.measures) or self.group.has_intervals
        return work

    def _draw(self, rep: int, cell: int) -> None:
        if rep != self._drawn[0]:
            self._replication, self._oracles = Replication(self.group, self.design, rep), {}
            self._drawn = rep, -1
        if (rep, cell) != self._drawn:
            sample = self._replication.sample(*self.group.cells[cell])
            if self._drawn[1] < 0 or not _is_same(sample[0], self._sample[0]):
                self._shared = self._unshared()
            self._sample, self._shared = sample, self._shared.for_other_responses()
            self._drawn = rep, cell

    def fit(self, rep: int, slot: int) -> list[Record]:
        """Return the row of one fit."""
        cell, e = divmod(slot, len(self.models))
        try:
            self._draw(rep, cell)
        except Exception as error:  # the user's code can raise anything
            return [outcomes.failure(error, "In the design: ")]
        if e in self._oracles:
            return [self._oracles[e] | {"cpu_seconds": 0.0}]
        entry = self.group.estimators[e]
        given = prepare(entry, self.models[e], self._replication, self._sample)
        shared = self._unshared() if entry.study.get("oracle") else self._shared
        extra = {"shared": shared} if competitors.is_native(given.model) else {}
        reused, seconds, _ = shared.seconds_reused, None, self.listener.take()
        self.watch.start()
        try:
            given.model.fit(given.X, given.y, **extra)
            seconds = self.watch.stop()
            row = self._judge(given, cell)
        except (Exception, SystemExit) as error:  # stored and counted, whatever it is
            if isinstance(error, SystemExit) and extra:  # the runner is being stopped
                raise
            seconds = self.watch.stop() if seconds is None else seconds
            row = outcomes.failure(error)
        row |= {"seconds": seconds + shared.seconds_reused - reused, "cpu_seconds": seconds}
        if entry.study.get("oracle"):
            self._oracles[e] = row
        return [row]

    def _judge(self, given: Given, cell: int) -> Record:
        truth, beta = self._replication.truth, given.coefficients(self.group.p)
        if not np.isfinite(error := float(((beta - truth) ** 2).sum())):
            raise FloatingPointError("the coefficients are not finite")
        kept, active = beta[1:] != 0, truth[1:] != 0
        size, hits = np.count_nonzero(kept), np.count_nonzero(kept & active)
        inner = competitors.last_step(given.model)
        row = outcomes.success(self.listener.take(), getattr(inner, "converged_", True))
        row |= {"squared_error": error, "size": size}
        row |= {"fn": np.count_nonzero(active) - hits, "fp": size - hits}
        for name, attribute in _REPORTED.items():
            value = getattr(inner, attribute, None)
            row[name] = float(value) if isinstance(value, _NUMBER) else None
        row |= {name: beta[j] for name, j in self._estimates.items()}
        if self.group.has_intervals:
            row |= self._intervals(given, beta)
        return row | self._measure(given, cell, beta) if self.measures else row

    def _intervals(self, given: Given, beta: FloatArray) -> Record:
        """Return the errors, and the share covered of the non-zero (or else the stored) slopes."""
        truth, errors = self._replication.truth, np.full(len(beta), np.nan)
        with contextlib.suppress(ValueError):  # a fit whose errors do not exist covers nothing
            if (own := competitors.standard_errors(given.model, len(given.columns))) is None:
                return {}
            errors[np.append(0, 1 + given.columns)] = own
        covered = np.abs(beta - truth) <= _Z_95 * np.nan_to_num(errors)
        slopes = np.flatnonzero(truth[1:]) + 1 if truth[1:].any() else self.group.terms[1:]
        row: Record = {f"se_{term_name(j)}": errors[j] for j in self.group.terms}
        return row | {"coverage": covered[slopes].mean() if len(slopes) else None}

    def _measure(self, given: Given, cell: int, beta: FloatArray) -> Record:
        replication, row = self._replication, dict[str, float | str]()
        fit = Fit(
            estimate=beta,
            truth=replication.truth,
            model=given.model,
            X=self._sample[0],
            y=self._sample[1],
            design=self.design,
            cell=self.group.cell(cell),
            _draw_fresh=lambda: replication.fresh,
        )
        beta.flags.writeable = False
        for name, measure in self.measures.items():
            sampling.seed_globals(replication.stream(sampling.MEASURES))
            try:
                row[name] = float(measure(fit))
                if not np.isfinite(row[name]):
                    raise ValueError(f"it is {row.pop(name)}")
            except Exception as error:  # the fit itself stands
                row["message"] = f"The measure {name} failed. {outcomes.described(error)}"
        return row


@contextlib.contextmanager
def fitter(group: RegressionGroup) -> Iterator[Fitter]:
    """Yield a function that does one fit, on one thread."""
    if any(entry.uses_solver for entry in group.estimators):
        warm_up()
    with thread_pools().limit(limits=1), outcomes.listening() as listener:
        yield Bench(group, listener).fit
