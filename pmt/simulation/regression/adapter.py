"""The samples and the fits of a regression study, for the bench."""

import contextlib
import copy
from typing import Any

import numpy as np

from pmt._runtime.targets import Record
from pmt.arrays import FloatArray
from pmt.estimators.sharing import SharedWork
from pmt.fitting.objective.families import Binomial, Family
from pmt.simulation.define.contracts import Fit
from pmt.simulation.define.streams import deep_copy
from pmt.simulation.regression import competitors, sampling
from pmt.simulation.regression.group import RegressionGroup, term_name
from pmt.simulation.regression.sampling import Data, Replication

_REPORTED = {"alpha": "alpha_", "criterion": "criterion_", "df": "df_"}
_NUMBER = (float, int, np.number)
_Z_95 = 1.959963984540054  # for the stored coverage; a summary works from the standard errors


class RegressionAdapter:
    """Keeps what consecutive fits have in common: the clean sample, and the work on its X."""

    def __init__(self, group: RegressionGroup, *, alone: bool) -> None:
        self.group, self.design, self.alone = group, group.design(), alone
        self.estimators: Any = [competitors.of(entry) for entry in group.estimators]
        self.asked_for = list(map(competitors.further_arguments, self.estimators))
        self.estimate_columns = {f"estimate_{term_name(j)}": j for j in group.terms}
        self.rep, self.cell = -1, -1
        self.data: Data = np.zeros((0, 0)), np.zeros(0)

    def new_work(self) -> SharedWork:
        """Return a place for shared work, which skips all that the store does not keep."""
        work = SharedWork()
        work.examines_fits = False
        work.describes_fits = "measures" in self.group.setting.study or self.group.has_intervals
        return work

    def draw(self, rep: int, cell: int) -> None:
        """Make this sample the current one."""
        group = self.group
        if rep != self.rep:
            self.replication = Replication(
                self.design, group.seed, group.setting.name, group.n, group.p, rep
            )
            self.rep, self.cell = rep, -1
        if cell != self.cell:
            X, y = self.replication.sample(*group.cells[cell])
            if self.cell < 0 or not (X is self.data[0] or np.array_equal(X, self.data[0])):
                self.work = self.new_work()
            self.data, self.work, self.cell = (X, y), self.work.for_other_responses(), cell

    def sample(self) -> tuple[Any, Any]:
        """Return copies of X and y, and the true coefficients."""
        return tuple(array.copy(order="K") for array in self.data), self.replication.truth

    def trial(self, estimator: int) -> "RegressionTrial":
        """Prepare an estimator for the current sample."""
        return RegressionTrial(self, estimator)

    def seed_measure(self) -> None:
        """Seed the global generators for a measure."""
        sampling.seed_globals(self.replication.stream(sampling.MEASURES))


class RegressionTrial:
    """An estimator, and what it is shown. An oracle gets the true columns of the clean sample."""

    def __init__(self, adapter: RegressionAdapter, estimator: int) -> None:
        self.adapter, self.model = adapter, adapter.estimators[estimator]
        self.truth, self.work = adapter.replication.truth, adapter.work
        (self.X, self.y), self.columns = adapter.data, np.arange(adapter.group.p)
        self.arguments: Record = {}
        self.seconds_reused = 0.0
        if adapter.group.estimators[estimator].study.get("oracle"):
            self._reveal_truth()
        if not competitors.is_native(self.model):
            self._isolate(adapter.asked_for[estimator])
        elif not adapter.alone:
            self.arguments["shared"] = self.work

    def _reveal_truth(self) -> None:
        """Take the true columns of the clean sample, and the true family if it is one of ours."""
        (X, self.y), active = self.adapter.replication.clean, np.flatnonzero(self.truth[1:])
        self.X = X[:, active] if len(active) else np.zeros((len(self.y), 1))
        self.columns = active if len(active) else np.zeros(1, int)
        self.work = self.adapter.new_work()
        if getattr(self.model, "family", None) == "poisson" and (family := self._true_family()):
            self.model = copy.copy(self.model)
            self.model.family = family

    def _true_family(self) -> Family | str | None:
        """Return the family that the design names; or else the binomial, if it draws labels."""
        if isinstance(family := getattr(self.adapter.design, "family", None), Family | str):
            return family
        if (
            np.isin(self.y, (0, 1)).all()
            and np.isin(self.adapter.replication.fresh[1], (0, 1)).all()
        ):
            return Binomial(1)
        return None

    def _isolate(self, asked_for: set[str]) -> None:
        """Copy and seed an estimator that may keep state, write to its data, or draw numbers."""
        self.model, self.X, self.y = deep_copy(self.model), self.X.copy(), self.y.copy()
        rng = self.adapter.replication.stream(sampling.ESTIMATORS)
        seed = int(rng.integers(2**31))
        if getattr(self.model, "random_state", 0) is None:
            self.model.random_state = seed
        sampling.seed_globals(rng)
        offered = {"rng": rng, "cell": self.adapter.group.named_cell(self.adapter.cell)}
        self.arguments = {name: offered[name] for name in asked_for}

    def run(self) -> None:
        """Fit the model."""
        before = self.work.seconds_reused
        try:
            self.model.fit(self.X, self.y, **self.arguments)
        finally:
            self.seconds_reused = self.work.seconds_reused - before

    def _coefficients(self) -> FloatArray:
        """Return the fitted intercept, and a slope for each of the design's columns."""
        beta, fitted = np.zeros(len(self.truth)), competitors.coefficients(self.model, self.X)
        beta[0], beta[1:][self.columns] = fitted[0], fitted[1:]
        return beta

    def read(self, output: None) -> tuple[list[Record], bool | None]:
        """Return the row of the fit: its error, its selection, its tuning and some estimates."""
        beta, inner = self._coefficients(), competitors.last_step(self.model)
        with np.errstate(over="ignore"):  # an estimate that diverges is a result, and no failure
            error = np.inf if np.isinf(beta).any() else float(((beta - self.truth) ** 2).sum())
        if np.isnan(error):
            raise FloatingPointError("some coefficients are NaN")
        kept, active = beta[1:] != 0, self.truth[1:] != 0
        size, hits = np.count_nonzero(kept), np.count_nonzero(kept & active)
        row: Record = {"squared_error": error, "size": size}
        row |= {"fn": np.count_nonzero(active) - hits, "fp": size - hits}
        for name, attribute in _REPORTED.items():
            value = getattr(inner, attribute, None)
            row[name] = float(value) if isinstance(value, _NUMBER) else None
        row |= {name: beta[j] for name, j in self.adapter.estimate_columns.items()}
        if self.adapter.group.has_intervals:
            row |= self._intervals(beta)
        converged = getattr(inner, "converged_", None)
        if converged is None or (converged and competitors.is_native(inner)):
            return [row], None  # ours warn if any step of the fit has not converged
        return [row], bool(converged)

    def _intervals(self, beta: FloatArray) -> Record:
        """Return the errors, and the share covered of the non-zero (or else the stored) slopes."""
        truth, terms, errors = self.truth, self.adapter.group.terms, np.full(len(beta), np.nan)
        with contextlib.suppress(ValueError):  # a fit whose errors do not exist covers nothing
            if (given := competitors.standard_errors(self.model, len(self.columns))) is None:
                return {}
            errors[np.append(0, 1 + self.columns)] = given
        covered = np.abs(beta - truth) <= _Z_95 * np.nan_to_num(errors)
        slopes = np.flatnonzero(truth[1:]) + 1 if truth[1:].any() else terms[1:]
        row: Record = {f"se_{term_name(j)}": errors[j] for j in terms}
        return row | {"coverage": covered[slopes].mean() if len(slopes) else None}

    def describe(self, output: None, rows: list[Record]) -> Fit:
        """Return what a measure may look at."""
        adapter, replication, beta = self.adapter, self.adapter.replication, self._coefficients()
        beta.flags.writeable = adapter.alone  # one measure must not change it for the next
        return Fit(
            beta,
            self.truth,
            self.model,
            *adapter.data,
            design=adapter.design,
            cell=adapter.group.cell(adapter.cell),
            _draw_fresh=lambda: replication.fresh,
            data=adapter.data,
            output=beta,
        )
