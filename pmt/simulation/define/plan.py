"""The cells, estimators and replications that a study asks for."""

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

from pmt._runtime.targets import Record
from pmt.arguments import whole_number
from pmt.exceptions import UserError
from pmt.simulation.define import streams
from pmt.simulation.define.dependencies import digest
from pmt.simulation.define.entries import LIVE, Entry, function_of
from pmt.simulation.define.estimands import Value
from pmt.simulation.define.grid import factor_names, fits_a_double

Columns = dict[str, type]  # str, int, float or bool
_PROBE_TRIES = 5  # a design may fail now and then


@dataclass(frozen=True)
class Group(ABC):
    """The cells of a setting that share their random draws, and a folder of the store.

    A *slot* numbers a pair of cell and estimator, with the estimator changing fastest.
    """

    setting: Entry
    factors: Record  # arguments of the design
    estimators: tuple[Entry, ...]
    seed: int
    cells: tuple[tuple[float, ...], ...] = ((),)  # each one's values of `WITHIN`

    # The "truth" and the "null_value". They only enter summaries, so a change refits nothing.
    values: dict[str, Value] = field(default_factory=dict)

    WITHIN: ClassVar[tuple[str, ...]] = ()  # the columns that tell a group's cells apart
    KEYS: ClassVar[tuple[str, ...]] = ("setting",)  # with the factors, they identify a cell
    COLUMNS: ClassVar[Columns]  # the columns of every file, in their order
    SYMBOLS: ClassVar[Mapping[str, str]] = {}  # for some of the `KEYS`, in figures and tables
    TRACKED: ClassVar[str | None] = None  # a fit's loss, whose mean a run prints

    @property
    def slots(self) -> int:
        """The number of fits in one replication."""
        return len(self.cells) * len(self.estimators)

    @property
    def path(self) -> str:
        """The group's name within a plan."""
        return f"{self.setting.name}/{self.folder}"

    @classmethod
    @abstractmethod
    def is_taken(cls, name: str) -> bool:
        """Tell whether the store or the summaries have a column of this name."""

    @classmethod
    def column_of(cls, factor: str) -> str:
        """Return the column of a factor: its name, unless that is taken."""
        return f"design_{factor}" if cls.is_taken(factor) else factor

    @cached_property
    def user_columns(self) -> set[str]:
        """The columns of the setting's factors and measures."""
        factors = map(self.column_of, factor_names(self.setting.grid))
        return {*factors, *self.levels, *self.setting.study.get("measures", ())}

    def output_column(self, name: str) -> str:
        """Return the column of a further output of an estimator."""
        return f"output_{name}" if self.is_taken(name) or name in self.user_columns else name

    def tuning_levels(self, estimator: Entry) -> Record:
        """Return an estimator's tuning constants, under the names of their columns."""
        return {
            f"tuning_{name}" if self.is_taken(name) or name in self.user_columns else name: level
            for name, level in estimator.constants.items()
        }

    def measures(self) -> dict[str, Callable[[Any], float]]:
        """Return the setting's further measures, which are functions of a `Fit`."""
        return {
            name: self.setting.python_object(name) if LIVE in given else function_of(given)
            for name, given in self.setting.study.get("measures", {}).items()
        }

    @property
    def levels(self) -> Record:
        """The factors, under the names of their columns."""
        return {self.column_of(name): value for name, value in self.factors.items()}

    def cell(self, number: int) -> Record:
        """Return all the columns that identify one cell within the setting."""
        return self.levels

    def named_cell(self, number: int) -> Record:
        """Return the levels of a cell under the factors' names, as an estimator is told them."""
        columns = {k: v for k, v in self.cell(number).items() if k not in self.levels}
        return columns | self.factors

    @cached_property
    @abstractmethod
    def folder(self) -> str:
        """The name of the group's folder in the store."""

    @property
    def order(self) -> tuple[object, ...]:
        """Where the group stands in tables; equals stand in the order of the grid."""
        return ()

    @property
    def cost(self) -> float:
        """The seconds that one fit is expected to take, for sharding and the progress bar."""
        return 1e-3

    @property
    def shared_columns(self) -> Columns:
        """Further columns, which the plan's other groups get too."""
        return dict.fromkeys(self.setting.study.get("measures", ()), float)

    @property
    def private_columns(self) -> Columns:
        """Further columns, which only this group's files have."""
        return {}

    @property
    def metadata(self) -> Record:
        """What each of the group's files holds beside the rows."""
        return {"factors": self.factors}

    @property
    @abstractmethod
    def record(self) -> Any:
        """The group in a form that JSON can hold."""

    @classmethod
    @abstractmethod
    def from_record(
        cls, record: Any, setting: Entry, estimators: dict[str, Entry], seed: int
    ) -> Self:
        """Invert `record`."""

    def is_trusted(self, estimator: Entry) -> bool:
        """Tell whether an estimator runs only our code, and so needs no sandbox or time limit."""
        return False

    @abstractmethod
    def draw_for_probe(self, attempt: int) -> object:
        """Draw a sample from streams that no replication uses."""

    def probe(self) -> streams.Probe:
        """Return checksums of NumPy's streams and the design's, which a change in either moves."""
        with streams.globals_restored(), warnings.catch_warnings(action="ignore"):
            for attempt in range(_PROBE_TRIES):
                try:
                    first, second = (streams.checksum(self.draw_for_probe(attempt)) for _ in "ab")
                except Exception as error:  # the user's code can raise anything
                    cause = f"{type(error).__name__}: {error}"
                else:  # the two differ if the design ignores its generator
                    return [streams.numpy_checksum(), None, first if first == second else None]
        where = "".join(f", {key}={value}" for key, value in self.cell(0).items())
        raise UserError(f"The design fails for the setting {self.setting.name}{where}. {cause}")


def _type_of(levels: list[object]) -> type:
    """Return the type in which levels are stored: float or bool if exact, or else text."""
    given = [level for level in levels if level is not None]
    if all(map(fits_a_double, given)):
        return float
    return bool if all(isinstance(level, bool) for level in given) else str


@dataclass(frozen=True)
class Plan:
    """Everything that decides the numbers, and nothing about where they are computed."""

    groups: tuple[Group, ...]
    reps: range
    seed: int
    # If it runs to a wanted Monte Carlo error: that of each measure, and where the replications of
    # the groups that have reached it end, by `Group.path`. Neither enters the plan's id.
    mcse: Mapping[str, float] = field(default_factory=dict)
    stops: Mapping[str, int] = field(default_factory=dict)

    def reps_of(self, group: Group) -> range:
        """Return the replications that a group is to have."""
        return range(self.reps.start, self.stops.get(group.path, self.reps.stop))

    @cached_property
    def settings(self) -> dict[str, Entry]:
        """The settings, by name."""
        return {group.setting.name: group.setting for group in self.groups}

    @cached_property
    def estimators(self) -> dict[str, Entry]:
        """The estimators, by name."""
        return {entry.name: entry for group in self.groups for entry in group.estimators}

    @property
    def entries(self) -> list[tuple[str, Entry]]:
        """Each setting and estimator, after its role: "setting" or "estimator"."""
        settings = [("setting", entry) for entry in self.settings.values()]
        return settings + [("estimator", entry) for entry in self.estimators.values()]

    @cached_property
    def record(self) -> Record:
        """The plan in a form that JSON can hold."""
        return {
            "seed": self.seed,
            "reps": self.reps.stop,
            "settings": {name: entry.record for name, entry in self.settings.items()},
            "estimators": {name: entry.record for name, entry in self.estimators.items()},
            "groups": [group.record for group in self.groups],
        } | ({"first_rep": self.reps.start} if self.reps.start else {})

    def only(self, settings: Mapping[str, str], estimators: Mapping[str, str]) -> "Plan | None":
        """Return the part of the plan whose entries have these ids, by name; if there is any."""
        groups = (
            replace(g, estimators=tuple(e for e in g.estimators if estimators.get(e.name) == e.id))
            for g in self.groups
            if settings.get(g.setting.name) == g.setting.id
        )
        kept = tuple(group for group in groups if group.estimators)
        return replace(self, groups=kept) if kept else None

    def with_entries(self, change: Callable[[str, Entry], Entry]) -> "Plan":
        """Return the plan with `change(role, entry)` for each "setting" and "estimator"."""
        settings = {name: change("setting", entry) for name, entry in self.settings.items()}
        estimators = {name: change("estimator", entry) for name, entry in self.estimators.items()}
        groups = (
            replace(
                group,
                setting=settings[group.setting.name],
                estimators=tuple(estimators[entry.name] for entry in group.estimators),
            )
            for group in self.groups
        )
        return replace(self, groups=tuple(groups))

    def columns(self, group: Group) -> Columns:
        """Return the columns of a group's files.

        Pandas reads a folder by its first file, so each has the columns of all of the plan's.
        """
        return group.COLUMNS | self._common_columns[type(group)] | group.private_columns

    @cached_property
    def _common_columns(self) -> dict[type, Columns]:
        common = {}
        for kind in set(map(type, self.groups)):
            levels: dict[str, list[object]] = {}
            shared: Columns = {}
            for group in (group for group in self.groups if type(group) is kind):
                for name, value in group.levels.items():
                    levels.setdefault(name, []).append(value)
                shared |= group.shared_columns
            common[kind] = {name: _type_of(values) for name, values in levels.items()} | shared
        return common

    @property
    def id(self) -> str:
        """A hash of the plan, which is the same for every shard of one study."""
        return digest(self.record)


def replications(reps: object) -> range:
    """Read a number of replications, a `range`, or text such as 500-999, which includes its end."""
    if isinstance(reps, str) and (ends := re.fullmatch(r"(\d+)-(\d+)", reps)):
        reps = range(int(ends[1]), int(ends[2]) + 1)
    if not isinstance(reps, range | str):
        return range(whole_number("reps", reps, least=1, error=UserError))
    if isinstance(reps, str) or not reps or reps.start < 0 or reps.step != 1:
        raise UserError(f"reps={reps} is impossible: give a number, or a range such as 500-999.")
    return reps
