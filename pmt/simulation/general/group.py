"""The groups of a general study: one cell each."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.define import estimands, grid, streams
from pmt.simulation.define.dependencies import digest
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.outputs import STANDARD
from pmt.simulation.define.plan import Group

# An output or a factor of one of these names is stored under another, so this list cannot grow.
_OF_SUMMARIES = frozenset(
    "mean bias relative_bias empirical_se model_se mse coverage bias_eliminated_coverage "  # noqa: SIM905
    "rejection width reps failures unconverged warnings truth null_value interval test against "
    "difference ratio count centile covered".split()
)


def generator_parameter(design: Callable[..., object], given: Collection[str]) -> str | None:
    """Return the parameter that is left for the generator: `rng`, or else the first."""
    try:
        parameters = inspect.signature(design).parameters.values()
    except (TypeError, ValueError):
        return None
    free = [p for p in parameters if p.name not in given and not p.kind.name.startswith("VAR")]
    for parameter in free:
        if parameter.name == "rng" and (
            parameter is free[0] or parameter.default is parameter.empty
        ):
            return parameter.name
    first = next(iter(parameters), None)
    return first.name if first and first in free and first.default is first.empty else None


def bound_design(function: Any, factors: Record) -> Callable[[np.random.Generator], Any]:
    """Return a design at these factors, as a function of the generator."""
    name = generator_parameter(function, factors)
    is_first = name in (None, next(iter(inspect.signature(function).parameters), None))
    if is_first and name not in (inspect.getfullargspec(function).kwonlyargs):
        inspect.signature(function).bind(None, **factors)
        return lambda rng: function(rng, **factors)
    inspect.signature(function).bind(**factors, rng=None)
    return lambda rng: function(**factors, rng=rng)


def known_values(setting: Entry, factors: Record) -> Record:
    """Return the arguments that the design has in a cell: the factors, and its defaults."""
    parameters = inspect.signature(setting.function()).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty} | factors


@dataclass(frozen=True)
class GeneralGroup(Group):
    """One cell of a general study."""

    COLUMNS: ClassVar = (
        {"setting": str, "setting_id": str, "seed": int, "rep": int}
        | dict.fromkeys(
            ("estimator", "estimator_id", "status", "message", "first_warning", "term"), str
        )
        | dict.fromkeys((*STANDARD, "seconds", "cpu_seconds"), float)
    )

    @classmethod
    def is_taken(cls, name: str) -> bool:
        return name in cls.COLUMNS or name in _OF_SUMMARIES or name.endswith(("_mcse", "_reps"))

    @classmethod
    def of_grid(
        cls, setting: Entry, estimators: tuple[Entry, ...], changes: Record, seed: int
    ) -> list[Self]:
        """Return a group for each cell of a setting's grid, in which `changes` replace levels."""
        groups = []
        for factors in grid.cells(setting.grid, changes):
            values = estimands.at_cell(setting, known_values(setting, factors))
            groups.append(cls(setting, factors, estimators, seed, values=values))
            try:
                groups[-1].design()
            except TypeError as error:
                raise UserError(
                    f"The design of {setting.name} cannot be called with a generator and "
                    f"{grid.spelled(factors) or 'no factor'}: {error}."
                ) from error
        return groups

    @cached_property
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
        return bound_design(self.setting.function(), self.factors)

    def draw_for_probe(self, attempt: int) -> object:
        streams.seed_globals(attempt, attempt)
        return self.design()(streams.stream(0, "probe", attempt))
