"""The groups of a regression study, whose design is an object or a function."""

import contextlib
import itertools
import math
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pmt._runtime.targets import Record
from pmt.arguments import whole_number
from pmt.arrays import FloatArray
from pmt.exceptions import UserError
from pmt.simulation.define import estimands, grid, modules, streams
from pmt.simulation.define.dependencies import digest
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.plan import Columns, Group
from pmt.simulation.general.group import GeneralGroup
from pmt.simulation.regression import competitors, sampling
from pmt.simulation.regression.designs import Design

AXES = ("p", "n", "epsilon", "y0")  # of every grid; any other factor is an argument of the design

STORED_LEVEL = 0.95  # of the intervals behind the stored coverage
_SMALLEST_N = 5
_FEW_ROWS = 20  # any number of rows will do to try our own designs
_NULL_SLOPES = 10  # whose estimates are stored if no cell has a slope
_NUMBERS = ("squared_error", "size", "fn", "fp", "alpha", "criterion", "df", "coverage")
_OF_FITS: Columns = (
    dict.fromkeys(("estimator", "estimator_id", "status", "message"), str)
    | dict.fromkeys((*_NUMBERS, "seconds", "cpu_seconds"), float)
    | {"first_warning": str, "outliers_found": float, "false_alarms": float}
)
_OF_SUMMARIES = (
    "reps failures unconverged mse exact against difference ratio term truth bias empirical_se "
    "model_se selected count"
)
_DERIVED = re.compile(r"(estimate|se|truth)_(intercept|x\d+)|.*_(mcse|median|mad|reps)")


def term_name(j: int) -> str:
    """Name a coefficient."""
    return f"x{j}" if j else "intercept"


class _OfRegressions(Group):
    """What the groups of both sorts of design have in common."""

    TRACKED: ClassVar = "squared_error"

    @classmethod
    def is_taken(cls, name: str) -> bool:
        taken = name in cls.COLUMNS or name in _OF_SUMMARIES.split()
        return taken or bool(_DERIVED.fullmatch(name))

    @property
    def has_intervals(self) -> bool:
        """Whether the setting records standard errors and coverage."""
        asked = self.setting.study.get("intervals")
        return bool(not self.setting.study.get("skip_intervals") if asked is None else asked)

    def is_trusted(self, estimator: Entry) -> bool:
        return competitors.is_native(competitors.of(estimator))


class FunctionGroup(_OfRegressions, GeneralGroup):
    """One cell of a design that is a function. Its fits are stored as whole vectors."""

    COLUMNS: ClassVar = {"setting": str, "setting_id": str, "seed": int, "rep": int} | _OF_FITS
    terms: ClassVar[list[int]] = []

    def replication(self, design: Any, rep: int) -> sampling.Replication:
        """Draw one replication."""
        return sampling.OfAFunction(design, self.seed, self.setting.name, rep)


@dataclass(frozen=True, kw_only=True)
class RegressionGroup(_OfRegressions):
    """Cells, each an epsilon and a y0, that contaminate the same samples. (0, 0) is clean."""

    p: int
    n: int
    # Slopes that are of interest although they may be 0 here, since another cell has them.
    watched: tuple[int, ...] = field(default=(), compare=False)

    WITHIN: ClassVar = ("epsilon", "y0")
    KEYS: ClassVar = ("setting", "n", "p", "epsilon", "y0")
    SYMBOLS: ClassVar = {"epsilon": "ε", "y0": "y₀"}
    COLUMNS: ClassVar = (
        {"setting": str, "setting_id": str, "seed": int, "n": int, "p": int}
        | {"epsilon": float, "y0": float, "rep": int}
        | _OF_FITS
    )

    def cell(self, number: int) -> Record:
        epsilon, y0 = self.cells[number]
        return {"n": self.n, "p": self.p, "epsilon": epsilon, "y0": y0} | self.levels

    @cached_property
    def folder(self) -> str:
        return f"n{self.n}-p{self.p}" + (
            f"-{digest(grid.cell_key(self.factors))}" if self.factors else ""
        )

    @property
    def order(self) -> tuple[object, ...]:
        return self.p, self.n, self.folder

    @property
    def cost(self) -> float:
        n, p = self.n, self.p
        return 1.3e-3 + 1e-6 * n + 1.5e-8 * n * p + 2e-7 * min(n, p) ** 2

    def design(self) -> Design:
        """Build the design at these factors."""
        return self.setting.build(**self.factors)  # type: ignore[no-any-return]

    def replication(self, design: Any, rep: int) -> sampling.Replication:
        """Draw one replication."""
        return sampling.OfAnObject(design, self.seed, self.setting.name, self.n, self.p, rep)

    @cached_property
    def truth(self) -> list[float]:
        """The true intercept and slopes."""
        return np.asarray(self.design().coefficients(self.p), dtype=float).tolist()  # type: ignore[no-any-return]

    @cached_property
    def terms(self) -> list[int]:
        """The coefficients whose estimates are stored; 0 is the intercept."""
        keeps_all = self.setting.study.get("coefficients") == "all"
        return [j for j, b in enumerate(self.truth) if keeps_all or b or j in (0, *self.watched)]

    def _term_columns(self, terms: list[int]) -> Columns:
        sorts = ("estimate", "se") if self.has_intervals else ("estimate",)
        return {f"{sort}_{term_name(j)}": float for sort in sorts for j in terms}

    @property
    def shared_columns(self) -> Columns:
        true_terms = [j for j in self.terms if j == 0 or self.truth[j]]
        return super().shared_columns | self._term_columns(true_terms)

    @property
    def private_columns(self) -> Columns:
        return self._term_columns(self.terms)

    @property
    def metadata(self) -> Record:
        return super().metadata | {"truth": {term_name(j): self.truth[j] for j in self.terms}}

    @property
    def record(self) -> list[object]:
        record = [self.setting.name, self.p, self.n, self.cells, [e.name for e in self.estimators]]
        if self.values.get("null_value") is not None:
            return [*record, self.factors, self.values]
        return record + ([self.factors] if self.factors else [])

    @classmethod
    def from_record(
        cls, record: Any, setting: Entry, estimators: dict[str, Entry], seed: int
    ) -> Self:
        _, p, n, cells, names, *rest = record
        optional: list[Record] = [*rest, {}, {}]
        factors, values = optional[:2]
        entries, cells = tuple(estimators[name] for name in names), tuple(map(tuple, cells))
        return cls(setting, factors, entries, seed, cells, values, p=p, n=n)

    def draw_for_probe(self, attempt: int) -> object:
        return sampling.for_probe(self.design(), self.n, self.p, attempt)


AnyGroup = RegressionGroup | FunctionGroup


def _sizes(key: str, values: object) -> list[int]:
    lowest = _SMALLEST_N if key == "n" else 1
    return [
        whole_number(key, value, least=lowest, error=UserError)
        for value in grid.as_list(key, values)
    ]


def _contamination(key: str, values: object) -> list[float]:
    limit, result = 1 if key == "epsilon" else math.inf, []
    for value in grid.as_list(key, values):
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < limit:
            below = " and below 1" if key == "epsilon" else ""
            raise UserError(f"{key}={value} is impossible: give a number of at least 0{below}.")
        result.append(abs(float(value)))
    return result


def _check_oracles(group: RegressionGroup, design: Design, y: FloatArray) -> None:
    """Refuse an oracle that would take responses for counts, only since no family is named."""
    if hasattr(design, "family") or np.array_equal(y, np.abs(np.round(y))):
        return
    for entry in group.estimators:
        if entry.study.get("oracle") and getattr(competitors.of(entry), "family", "") == "poisson":
            raise ValueError(
                f"its responses are no counts, but the oracle {entry.name} is Poisson by default. "
                "Give the design or the oracle a family, such as pmt.Gaussian()."
            )


def _try_design(group: RegressionGroup) -> None:
    """Draw a sample for each cell, so that an impossible one is refused before the run."""
    where = grid.spelled({"p": group.p} | group.factors)
    try:
        design = group.design()
        n = _FEW_ROWS if modules.is_ours(type(design).__module__) else group.n
        with streams.globals_restored():
            replication = sampling.OfAnObject(design, 0, "trial", n, group.p, 0)
            if replication.clean.X.shape[1] != group.p:
                raise ValueError(f"X has the shape {replication.clean.X.shape}.")
            _check_oracles(group, design, replication.clean.y)
            for epsilon, y0 in group.cells:
                where = f"epsilon={epsilon:g} y0={y0:g}"
                replication.sample(epsilon, y0)
    except Exception as error:  # the user's code can raise anything
        name = group.setting.name
        raise UserError(f"{where} is impossible for the setting {name}: {error}") from error


def further_factors(levels: Record) -> list[Record]:
    """Return the distinct combinations of those factors that are arguments of the design."""
    return grid.cells({key: given for key, given in levels.items() if key not in AXES}, {})


def _crossed(
    setting: Entry, estimators: tuple[Entry, ...], levels: Record, seed: int
) -> list[RegressionGroup]:
    combinations = further_factors(levels)
    if "p" not in levels:  # a design on a table knows its own
        with contextlib.suppress(Exception):
            levels = levels | {"p": setting.build(**combinations[0]).p}
    if absent := [key for key in ("n", "p") if key not in levels]:
        raise UserError(f"The setting {setting.name} needs {', '.join(absent)} under grid:.")
    epsilons, sizes = (_contamination(key, levels.get(key, 0)) for key in ("epsilon", "y0"))
    if any(epsilons) and "y0" not in levels:
        raise UserError(f"The setting {setting.name} has outliers, and so needs y0 under grid:.")
    cells = tuple(sorted({(e, y0 if e else 0.0) for e in epsilons for y0 in sizes}))
    found = []
    for factors, p in itertools.product(combinations, _sizes("p", levels["p"])):
        for n in (sizes_of_samples := _sizes("n", levels["n"])):
            values = estimands.at_cell(setting, {"n": n, "p": p} | factors)
            found.append(
                RegressionGroup(setting, factors, estimators, seed, cells, values, p=p, n=n)
            )
            if n == min(sizes_of_samples):
                _try_design(found[-1])
    return found


def as_grids(given: Any) -> list[Record]:
    """Return a grid as a list of crossed ones. In a listed cell, a list is one level."""
    grid.factor_names(given)
    if isinstance(given, dict):
        return [given]
    return [{k: v if k in AXES else [v] for k, v in cell.items()} for cell in given]


def expand(
    setting: Entry, estimators: tuple[Entry, ...], changes: Record, seed: int
) -> list[RegressionGroup]:
    """Expand a setting's grid. Listed cells that differ only in their outliers share a group."""
    found: dict[str, RegressionGroup] = {}
    for levels in as_grids(setting.grid):
        for group in _crossed(setting, estimators, levels | changes, seed):
            cells = {*group.cells, *found.get(group.folder, group).cells}
            found[group.folder] = replace(group, cells=tuple(sorted(cells)))
    slopes = {j for group in found.values() for j, value in enumerate(group.truth) if j and value}
    watched = tuple(sorted(slopes) or range(1, 1 + _NULL_SLOPES))
    return [replace(group, watched=watched) for group in found.values()]
