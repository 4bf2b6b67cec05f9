"""The cells, estimators and replications that a study asks for."""

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

from pmt.arguments import whole_number
from pmt.exceptions import UserError
from pmt.runtime.targets import Record
from pmt.simulation.define import streams
from pmt.simulation.define.dependencies import digest
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.grid import fits_a_double
from pmt.simulation.define.kinds import kind_named

Columns = dict[str, type]  # str, int, float or bool
Fitter = Callable[[int, int], list[Record]]  # from a replication and a slot to the fit's rows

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

    WITHIN: ClassVar[tuple[str, ...]] = ()  # the columns that tell a group's cells apart
    KEYS: ClassVar[tuple[str, ...]] = ("setting",)  # with the factors, they identify a cell
    COLUMNS: ClassVar[Columns]  # those of every file, in their order
    TRACKED: ClassVar[str]  # the column whose mean a run keeps

    @property
    def slots(self) -> int:
        """The number of fits in one replication."""
        return len(self.cells) * len(self.estimators)

    @classmethod
    @abstractmethod
    def column_of(cls, factor: str) -> str:
        """Return the column of a factor: its own name, unless the store uses that."""

    @property
    def levels(self) -> Record:
        """The factors, under the names of their columns."""
        return {self.column_of(name): value for name, value in self.factors.items()}

    def cell(self, number: int) -> Record:
        """Return all the columns that identify one cell within the setting."""
        return self.levels

    @property
    @abstractmethod
    def folder(self) -> str:
        """The name of its folder."""

    @property
    def order(self) -> tuple[object, ...]:
        """Where it stands in tables; equals stand in the order of the grid."""
        return ()

    @property
    def cost(self) -> float:
        """The seconds that one fit is expected to take, for sharding and the progress bar."""
        return 1e-3

    @property
    def shared_columns(self) -> Columns:
        """Further columns, which the plan's other groups get too."""
        return {}

    @property
    def own_columns(self) -> Columns:
        """Further columns of its files alone."""
        return {}

    @property
    def metadata(self) -> Record:
        """What each of its files holds beside the rows."""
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
    def fitter(self) -> AbstractContextManager[Fitter]:
        """In a worker: prepare to fit."""

    @abstractmethod
    def draw_for_probe(self, attempt: int, *, as_in_format_2: bool) -> object:
        """Draw a sample from streams that no replication uses."""

    def probe(self, *, as_in_format_2: bool = False) -> streams.Probe:
        """Return checksums of NumPy's streams and the design's, which a change in either moves."""
        with streams.globals_restored(), warnings.catch_warnings(action="ignore"):
            for attempt in range(_PROBE_TRIES):
                try:
                    samples = (
                        self.draw_for_probe(attempt, as_in_format_2=as_in_format_2) for _ in "ab"
                    )
                    first, second = map(streams.checksum, samples)
                except Exception as error:  # the user's code can raise anything
                    cause = f"{type(error).__name__}: {error}"
                else:
                    own = first if first == second else None  # it may ignore its generator
                    return [streams.numpy_checksum(), *([own] if as_in_format_2 else [None, own])]
        where = "".join(f", {key}={value}" for key, value in self.cell(0).items())
        raise UserError(f"The design fails for the setting {self.setting.name}{where}. {cause}")


def _type_of(levels: list[object]) -> type:
    """Anything but booleans, and numbers that a double holds, is stored as text."""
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

    @cached_property
    def settings(self) -> dict[str, Entry]:
        """By name."""
        return {group.setting.name: group.setting for group in self.groups}

    @cached_property
    def estimators(self) -> dict[str, Entry]:
        """By name."""
        return {entry.name: entry for group in self.groups for entry in group.estimators}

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

    @classmethod
    def from_record(cls, record: Record) -> "Plan":
        """Invert `record`. A group's record is a list that begins with its setting's name."""
        settings, estimators = (
            {name: Entry(**entry) for name, entry in record[key].items()}
            for key in ("settings", "estimators")
        )
        kinds = {name: kind_named(entry.kind).Group for name, entry in settings.items()}
        groups = tuple(
            kinds[own[0]].from_record(own, settings[own[0]], estimators, record["seed"])
            for own in record["groups"]
        )
        return cls(groups, range(record.get("first_rep", 0), record["reps"]), record["seed"])

    def columns(self, group: Group) -> Columns:
        """Return the columns of a group's files.

        Pandas reads a folder by its first file, so each has the columns of all of the plan's.
        """
        return group.COLUMNS | self._common_columns[type(group)] | group.own_columns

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
        """The same for every shard of one study."""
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


def make_plan(
    parts: list[tuple[Entry, tuple[Entry, ...]]], *, changes: Record, reps: object, seed: int
) -> Plan:
    """Expand each setting's grid, for its estimators. `changes` replace levels of the grids."""
    span, seed = replications(reps), whole_number("seed", seed, least=0, error=UserError)
    groups = (
        group
        for setting, estimators in parts
        for group in kind_named(setting.kind).groups(setting, estimators, changes, seed)
    )
    return Plan(tuple(groups), span, seed)
