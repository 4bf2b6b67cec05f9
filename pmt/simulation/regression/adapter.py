"""The samples and the fits of a regression study, for the bench."""

import contextlib
import copy
import functools
import zlib
from typing import Any

import numpy as np

from pmt._runtime.targets import Record
from pmt.arrays import FloatArray
from pmt.estimators.sharing import SharedWork
from pmt.fitting.objective.families import Binomial, Family
from pmt.simulation.define import outputs, streams
from pmt.simulation.define.contracts import KEPT, Fit
from pmt.simulation.regression import competitors, sampling, vectors
from pmt.simulation.regression.data import RegressionData, as_mask
from pmt.simulation.regression.group import AnyGroup, term_name

_REPORTED = {"alpha": "alpha_", "criterion": "criterion_", "df": "df_"}
_NUMBER = (float, int, np.number)
_Z_95 = 1.959963984540054  # for the stored coverage; a summary works from the standard errors


class RegressionAdapter:
    """Keeps what consecutive fits have in common: the clean sample, and the work on its X."""

    def __init__(self, group: AnyGroup, *, alone: bool) -> None:
        self.group, self.design, self.alone = group, group.design(), alone
        self.estimators: Any = [competitors.of(entry) for entry in group.estimators]
        self.asked_for = list(map(competitors.further_arguments, self.estimators))
        self.rep, self.cell = -1, -1
        self.data: RegressionData

    def new_work(self) -> SharedWork:
        """Return a place for shared work, which skips all that the store does not keep."""
        work = SharedWork()
        work.examines_fits = False
        work.describes_fits = "measures" in self.group.setting.study or self.group.has_intervals
        return work

    def draw(self, rep: int, cell: int) -> None:
        """Make this sample the current one."""
        if rep != self.rep:
            self.replication = self.group.replication(self.design, rep)
            self.rep, self.cell = rep, -1
        if cell != self.cell:
            data = self.replication.sample(*self.group.cells[cell])
            if self.cell < 0 or not (data.X is self.data.X or np.array_equal(data.X, self.data.X)):
                self.work = self.new_work()
            self.data, self.work, self.cell = data, self.work.for_other_responses(), cell

    def sample(self) -> tuple[Any, Any]:
        """Return a copy of the sample, and the true coefficients."""
        return streams.deep_copy(self.shown_sample()), self.data.truth

    def shown_sample(self) -> Any:
        """Return the sample as a measure gets it: as the design gave it."""
        return tuple(self.data) if self.group.WITHIN else self.data

    def trial(self, estimator: int) -> "RegressionTrial":
        """Prepare an estimator for the current sample."""
        return RegressionTrial(self, estimator)

    def seed_measure(self) -> None:
        """Seed the global generators for a measure."""
        sampling.seed_globals(self.replication.stream(sampling.MEASURES))


class RegressionTrial:
    """An estimator, and what it is shown. An oracle gets the true columns of the clean sample."""

    def __init__(self, adapter: RegressionAdapter, estimator: int) -> None:
        self.adapter, self.number, self.model = adapter, estimator, adapter.estimators[estimator]
        self.truth, self.work = adapter.data.truth, adapter.work
        (self.X, self.y), self.columns = adapter.data, np.arange(len(self.truth) - 1)
        self.is_native, self.seconds_reused = competitors.is_native(self.model), 0.0
        self.is_oracle = bool(adapter.group.estimators[estimator].study.get("oracle"))
        self._is_recalled, self.arguments = False, Record()
        if self.is_oracle:
            self._reveal_truth()
        if not self.is_native:
            self._isolate(adapter.asked_for[estimator])
        elif not self.is_oracle:
            offered = adapter.data.offered
            self.arguments = {k: offered[k] for k in adapter.asked_for[estimator] & offered.keys()}
        if self.is_native and not (adapter.alone or self.arguments):
            self.arguments["shared"] = self.work

    def _reveal_truth(self) -> None:
        """Take the true columns of the clean sample, and the true family if it is one of ours."""
        (X, self.y), active = self.adapter.replication.clean, np.flatnonzero(self.truth[1:])
        self.X = X[:, active] if len(active) else np.zeros((len(self.y), 1))
        self.columns = active if len(active) else np.zeros(1, int)
        self.work = self.adapter.new_work()
        is_by_default = getattr(self.model, "family", None) in ("poisson", "auto")
        if is_by_default and (family := self._true_family()):
            self.model = copy.copy(self.model)
            self.model.family = family

    def _true_family(self) -> Family | str | None:
        """Return the family that the design names; or else the binomial, if it draws labels."""
        if isinstance(family := self.adapter.data.family, Family | str):
            return family
        if not np.isin(self.y, (0, 1)).all():
            return None
        with contextlib.suppress(ValueError):  # there may be no fresh responses
            if not np.isin(self.adapter.replication.fresh[1], (0, 1)).all():
                return None
        return Binomial(1)

    def _isolate(self, asked_for: set[str]) -> None:
        """Copy and seed an estimator that may keep state, write to its data, or draw numbers."""
        adapter, offered = self.adapter, Record()
        self.model, self.X, self.y = streams.deep_copy(self.model), self.X.copy(), self.y.copy()
        if asked_for - {"rng", "cell"}:
            offered = adapter.replication.offered(adapter.data, *adapter.group.cells[adapter.cell])
        if self.is_oracle and "validation" in offered:
            X, y = offered["validation"]
            offered = {"validation": (np.asarray(X)[:, self.columns], y)}
        self.arguments = streams.deep_copy({k: offered[k] for k in asked_for & offered.keys()})
        shown = self.X, self.y, self.truth, adapter.data.outliers, streams.checksum(self.arguments)
        self._checksum = str(
            [zlib.crc32(np.array(each, float).tobytes()) for each in shown]
        ).encode()
        rng = adapter.replication.stream(sampling.ESTIMATORS)
        seed = int(rng.integers(2**31))
        if getattr(self.model, "random_state", 0) is None:
            self.model.random_state = seed
        sampling.seed_globals(rng)
        others = {"rng": rng, "cell": adapter.group.named_cell(adapter.cell)}
        self.arguments |= {name: others[name] for name in asked_for & others.keys()}

    def run(self) -> None:
        """Fit the model."""
        before = self.work.seconds_reused
        try:
            self.model.fit(self.X, self.y, **self.arguments)
        finally:
            self.seconds_reused = self.work.seconds_reused - before

    def _errors(self) -> FloatArray | None:
        """Return the standard error of every coefficient, or NaN; None if the model gives none."""
        errors = np.full(len(self.truth), np.nan)
        with contextlib.suppress(ValueError):  # a fit whose errors do not exist covers nothing
            if (given := competitors.standard_errors(self.model, len(self.columns))) is None:
                return None
            errors[np.append(0, 1 + self.columns)] = given
        return errors

    def read(self, output: None) -> tuple[list[Record], bool | None]:
        """Return the row of the fit: its error, its selection, its tuning and some estimates."""
        inner, group = competitors.last_step(self.model), self.adapter.group
        self.beta, fitted = np.zeros(len(self.truth)), competitors.coefficients(self.model, self.X)
        self.beta[0], self.beta[1:][self.columns] = fitted[0], fitted[1:]
        row = self._of_coefficients(self._errors() if group.has_intervals else None)
        for name, attribute in _REPORTED.items():
            value = getattr(inner, attribute, None)
            row[name] = float(value) if isinstance(value, _NUMBER) else None
        row |= self._of_flags(competitors.flagged_rows(inner))
        row |= outputs.further(getattr(inner, "outputs_", None) or {}, group.output_column)
        converged = getattr(inner, "converged_", None)
        if converged is None or (converged and competitors.is_native(inner)):
            return [row], None  # ours warn if any step of the fit has not converged
        return [row], bool(converged)

    def recall(self, earlier: Record) -> list[Record]:
        """Return the row of an `earlier` fit, if that was to this very sample."""
        if self.is_native or earlier.get(f"{KEPT}sample") != self._checksum:
            return []
        self.beta, self._is_recalled = vectors.unpacked(earlier[f"{KEPT}estimate"]), True
        errors = earlier.get(f"{KEPT}errors")
        return [earlier | self._of_coefficients(errors and vectors.unpacked(errors))]

    def _of_coefficients(self, errors: FloatArray | None) -> Record:
        beta, truth, terms = self.beta, self.truth, self.adapter.group.terms
        with np.errstate(over="ignore"):  # an estimate that diverges is a result, and no failure
            error = np.inf if np.isinf(beta).any() else float(((beta - truth) ** 2).sum())
        if np.isnan(error):
            raise FloatingPointError("some coefficients are NaN")
        kept, active = beta[1:] != 0, truth[1:] != 0
        size, hits = np.count_nonzero(kept), np.count_nonzero(kept & active)
        row: Record = {"squared_error": error, "size": size}
        row |= {"fn": np.count_nonzero(active) - hits, "fp": size - hits}
        row |= {f"estimate_{term_name(j)}": beta[j] for j in terms}
        if errors is not None:  # the coverage is of the true slopes, or else of the stored ones
            covered = np.abs(beta - truth) <= _Z_95 * np.nan_to_num(errors)
            slopes = np.flatnonzero(active) + 1 if active.any() else (terms or range(len(beta)))[1:]
            row |= {f"se_{term_name(j)}": errors[j] for j in terms}
            row["coverage"] = covered[slopes].mean() if len(slopes) else None
        if not self.is_native:
            row[f"{KEPT}sample"] = self._checksum
        if not (self.is_native and terms):
            whole = {"estimate": beta, "errors": errors, "truth": None if terms else truth}
            row |= {KEPT + k: vectors.packed(v) for k, v in whole.items() if v is not None}
        return row

    def _of_flags(self, flagged: Any) -> Record:
        """Return the shares of the bad and of the good rows that the estimator flags."""
        if flagged is None or (is_bad := self.adapter.data.outliers) is None or self.is_oracle:
            return {}
        flagged = flagged if self.is_native else as_mask("outliers", flagged, len(is_bad))
        bad, hits = np.count_nonzero(is_bad), np.count_nonzero(flagged & is_bad)
        good, alarms = len(is_bad) - bad, np.count_nonzero(flagged) - hits
        return {
            "outliers_found": hits / bad if bad else None,
            "false_alarms": alarms / good if good else None,
        }

    @functools.cached_property
    def _fitted(self) -> object:
        """The model; of a recalled fit, only once a measure asks for it."""
        if not self._is_recalled:
            return self.model
        with streams.globals_restored():
            (again := self.adapter.trial(self.number)).run()
        return again.model

    def describe(self, output: None, rows: list[Record]) -> Fit:
        """Return what a measure may look at."""
        adapter, replication = self.adapter, self.adapter.replication
        if not hasattr(self, "beta"):
            self.read(output)
        self.beta.flags.writeable = adapter.alone  # one measure must not change it for the next
        return Fit(
            self.beta,
            self.truth,
            adapter.data.X,
            adapter.data.y,
            design=adapter.design,
            cell=adapter.group.cell(adapter.cell),
            data=adapter.shown_sample(),
            output=self.beta,
            _draw_fresh=lambda: replication.fresh,
            _fitted=lambda: self._fitted,
        )
