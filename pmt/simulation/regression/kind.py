"""Regression studies, as the engine asks for a kind: see `define.contracts.Kind`."""

import contextlib
import functools
import gc
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import ThreadpoolController

import pmt
from pmt._runtime.targets import Record
from pmt.exceptions import ArgumentError
from pmt.simulation.define.contracts import Adapter, Batch, WholeFits
from pmt.simulation.define.entries import REGRESSION, REGRESSION_FUNCTION, Entry
from pmt.simulation.regression import competitors, group as groups, statistics, vectors
from pmt.simulation.regression.group import AnyGroup, FunctionGroup, RegressionGroup, term_name

if TYPE_CHECKING:
    import pandas as pd

_MOST_ANNOUNCED_TERMS = 20
_thread_pools = functools.cache(ThreadpoolController)


def _fit_toy_sample(model: competitors.Estimator) -> None:
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        model.fit(rng.normal(size=(30, 3)), rng.poisson(3, 30).astype(float) + 1)


@functools.cache
def _load_solver() -> None:
    from pmt._kernels import loops  # slow, and `status` needs none

    loops.load_all()
    _fit_toy_sample(pmt.MTRegressor())
    _fit_toy_sample(pmt.RQLRegressor())
    gc.freeze()  # the collector need not visit the imported modules again


class Regression:
    """The design draws X and y, and the estimators return coefficients."""

    name = REGRESSION
    group: type[Any] = RegressionGroup
    study_keys: Mapping[str, tuple[str, ...]] = {
        "setting": ("intervals", "coefficients", "figure", "skip_intervals"),
        "estimator": ("oracle",),
    }

    def build(self, role: str, entry: Entry) -> object:
        """Build a design or an estimator, and refuse one that lacks a method."""
        if role == "estimator":
            built, methods = competitors.of(entry), ["fit"]
            competitors.refuse_peeking(built)
        else:  # a design may leave an argument to its grid
            built = entry.build(**groups.further_factors(groups.as_grids(entry.grid)[0])[0])
            methods = ["coefficients", "sample"]
        for method in methods:
            if not hasattr(built, method):
                raise TypeError(f"{type(built).__name__} has no method {method}.")
        return built

    def expand(
        self, setting: Entry, estimators: tuple[Entry, ...], changes: Record, seed: int
    ) -> list[Any]:
        """Return a group for each n, p and level of the further factors."""
        return groups.expand(setting, estimators, changes, seed)

    def try_arguments(self, estimator: Any) -> None:
        """Try our estimators and scikit-learn's linear models, which check their arguments."""
        try:
            if competitors.is_native(estimator):
                _fit_toy_sample(estimator.set_params(penalty_factor=None))
            elif type(estimator).__module__.startswith("sklearn.linear_model"):
                estimator.fit(None, None)
        except (ValueError, TypeError) as error:
            # scikit-learn's error for an argument has no public name. It alone is of both kinds.
            is_both = isinstance(error, ValueError) and isinstance(error, TypeError)
            if isinstance(error, ArgumentError) or is_both:
                raise ArgumentError(str(error)) from error

    def load_solver(self) -> None:
        """Load every kernel, and the tables of the m function."""
        _load_solver()

    def announce(self, groups: list[RegressionGroup]) -> str:
        """State the true coefficients of each setting, since merged configs can surprise."""
        lines: dict[str, None] = {}
        for group in groups:
            terms = [f"{term_name(j)} = {b:g}" for j, b in enumerate(group.truth) if b or j == 0]
            shown, hidden = terms[:_MOST_ANNOUNCED_TERMS], len(terms) - _MOST_ANNOUNCED_TERMS
            more = f" and {hidden} more" if hidden > 0 else ""
            lines[f"Truth in {group.setting.name}: {', '.join(shown)}{more}."] = None
        return "\n".join(lines)

    @contextlib.contextmanager
    def adapter(self, group: AnyGroup, *, alone: bool) -> Iterator[Adapter]:
        """Yield the adapter, with linear algebra on one thread."""
        from pmt.simulation.regression.adapter import RegressionAdapter  # it loads the estimators

        with _thread_pools().limit(limits=1):
            yield RegressionAdapter(group, alone=alone)

    def annotated(self, batch: Batch) -> "pd.DataFrame":
        """Return the rows with columns for single terms, in place of any whole vectors."""
        return vectors.with_terms(batch)

    def terms(self, batch: Batch) -> Iterator["pd.DataFrame"]:
        """Yield the rows of one stored coefficient after another."""
        return statistics.by_coefficient(batch)

    def whole_fits(self, batch: Batch, level: float) -> WholeFits:
        """Return the measures of the whole vector: its error, selection and coverage."""
        return statistics.whole_fits(batch, level)


class RegressionFunction(Regression):
    """The design is a function with any factors, which returns `RegressionData`."""

    name, group = REGRESSION_FUNCTION, FunctionGroup

    def build(self, role: str, entry: Entry) -> object:
        """Return the design's function, or build an estimator."""
        return entry.function() if role == "setting" else super().build(role, entry)

    def expand(
        self, setting: Entry, estimators: tuple[Entry, ...], changes: Record, seed: int
    ) -> list[Any]:
        """Return a group for each cell of the grid."""
        return FunctionGroup.of_grid(setting, estimators, changes, seed)

    def announce(self, groups: list[RegressionGroup]) -> str:
        """Say nothing: each sample brings its truth."""
        return ""
