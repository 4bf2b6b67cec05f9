"""The groups of a general study: one cell each."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pmt.exceptions import UserError
from pmt.runtime.errors import unknown
from pmt.runtime.targets import Record
from pmt.simulation.define import grid, streams
from pmt.simulation.define.dependencies import digest
from pmt.simulation.define.entries import LIVE, Entry, function_of
from pmt.simulation.define.kinds import generator_parameter
from pmt.simulation.define.plan import Fitter, Group
from pmt.simulation.general.outputs import STANDARD

Value = float | dict[str, float] | None  # one for all terms, or one for each
SAMPLE, ESTIMATORS = range(2)  # the uses of a replication's streams

MEASURES = (
    "mean",
    "bias",
    "relative_bias",
    "empirical_se",
    "model_se",
    "mse",
    "coverage",
    "bias_eliminated_coverage",
    "rejection",
    "width",
)
_OF_SUMMARIES = (
    "reps failures unconverged warnings truth null_value interval test against difference ratio "
    "count centile covered"
)


def _is_taken(name: str) -> bool:
    taken = name in GeneralGroup.COLUMNS or name in (*MEASURES, *_OF_SUMMARIES.split())
    return taken or name.endswith(("_mcse", "_reps"))


@dataclass(frozen=True)
class GeneralGroup(Group):
    """The truth and the null hypothesis only enter summaries, so changing them refits nothing."""

    values: dict[str, Value] = field(default_factory=dict)  # "truth" and "null_value"

    TRACKED: ClassVar = "estimate"
    COLUMNS: ClassVar = (
        {"setting": str, "setting_id": str, "seed": int, "rep": int}
        | dict.fromkeys(
            ("estimator", "estimator_id", "status", "message", "first_warning", "term"), str
        )
        | dict.fromkeys((*STANDARD, "seconds", "cpu_seconds"), float)
    )

    @classmethod
    def column_of(cls, factor: str) -> str:
        return f"design_{factor}" if _is_taken(factor) else factor

    @cached_property
    def _factor_columns(self) -> set[str]:
        return {*map(self.column_of, grid.factor_names(self.setting.grid)), *self.levels}

    def output_column(self, name: str) -> str:
        """Return the column of a further number that an estimator returns."""
        return f"output_{name}" if _is_taken(name) or name in self._factor_columns else name

    def value(self, name: str, term: str | None) -> float:
        """Return the truth or the null value of a term, or NaN."""
        own = self.values.get(name)
        own = own.get(str(term)) if isinstance(own, dict) else own
        return (0.0 if name == "null_value" else np.nan) if own is None else own

    @property
    def folder(self) -> str:
        return f"cell-{digest(grid.cell_key(self.factors))}"

    @property
    def record(self) -> list[object]:
        return [self.setting.name, self.factors, [e.name for e in self.estimators], self.values]

    @classmethod
    def from_record(
        cls, record: Any, setting: Entry, estimators: dict[str, Entry], seed: int
    ) -> Self:
        _, factors, names, values = record
        return cls(setting, factors, tuple(estimators[name] for name in names), seed, values=values)

    def design(self) -> Callable[[np.random.Generator], Any]:
        """Return the design at these factors, as a function of the generator."""
        function, factors = self.setting.function(), self.factors
        name = generator_parameter(function, factors)
        is_first = name in (None, next(iter(inspect.signature(function).parameters), None))
        if is_first and name not in (inspect.getfullargspec(function).kwonlyargs):
            inspect.signature(function).bind(None, **factors)
            return lambda rng: function(rng, **factors)
        inspect.signature(function).bind(**factors, rng=None)
        return lambda rng: function(**factors, rng=rng)

    def fitter(self) -> AbstractContextManager[Fitter]:
        from pmt.simulation.general import bench  # which needs this module

        return bench.fitter(self)

    def draw_for_probe(self, attempt: int, *, as_in_format_2: bool) -> object:
        streams.seed_globals(attempt, attempt)
        return self.design()(streams.stream(0, "probe", attempt))


def _at_cell(given: Any, known: Record) -> Any:
    """Evaluate a number, a factor's name, a function of some factors, or a mapping of those."""
    if callable(given):
        parameters = inspect.signature(given).parameters
        takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        given = given(**{k: v for k, v in known.items() if takes_all or k in parameters})
    elif isinstance(given, str):
        if given not in known:
            raise unknown("factor", given, known)
        given = known[given]
    if isinstance(given, Mapping) or hasattr(given, "to_dict"):
        return {str(term): _at_cell(own, known) for term, own in given.items()}
    return None if given is None or np.isnan(given) else float(given)


def _values(setting: Entry, factors: Record) -> dict[str, Value]:
    parameters = inspect.signature(setting.function()).parameters.values()
    known = {p.name: p.default for p in parameters if p.default is not p.empty} | factors
    values = {}
    for name in ("truth", "null_value"):
        if isinstance(given := setting.study.get(name), dict) and LIVE in given:
            given = setting.python_object(name)
        elif isinstance(given, dict) and "_target_" in given:
            given = function_of(given)
        try:
            values[name] = _at_cell(given, known)
        except Exception as error:  # the user's code can raise anything
            raise UserError(
                f"Cannot find the {name} at {grid.spelled(factors)}: {error}"
            ) from error
    return values


def groups(
    setting: Entry, estimators: tuple[Entry, ...], changes: Record, seed: int
) -> list[GeneralGroup]:
    """Expand a setting's grid."""
    found = []
    for factors in grid.cells(setting.grid, changes):
        group = GeneralGroup(setting, factors, estimators, seed, values=_values(setting, factors))
        try:
            group.design()
        except TypeError as error:
            raise UserError(
                f"The design of {setting.name} cannot be called with a generator and "
                f"{grid.spelled(factors) or 'no factor'}: {error}."
            ) from error
        found.append(group)
    return found
