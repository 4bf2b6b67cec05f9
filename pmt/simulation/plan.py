"""From a config to the cells, estimators and replications that it asks for."""

import contextlib
import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pmt.arguments import whole_number
from pmt.exceptions import UserError
from pmt.runtime.targets import Record
from pmt.simulation import columns
from pmt.simulation.designs import Design
from pmt.simulation.entries import AXES, Entry, digest

_SMALLEST_N = 5


def term_name(j: int) -> str:
    """Name a coefficient."""
    return f"x{j}" if j else "intercept"


@dataclass(frozen=True)
class Group:
    """The cells that contaminate the same clean samples: one setting, p, n and further factors.

    A *slot* numbers a pair of cell and estimator, with the estimator changing fastest.
    """

    setting: Entry
    p: int
    n: int
    cells: tuple[tuple[float, float], ...]  # (epsilon, y0); the clean cell is (0, 0)
    estimators: tuple[Entry, ...]
    seed: int
    factors: Record = field(default_factory=dict)  # arguments of the design

    def design(self) -> Design:
        """Build the design at these factors."""
        return self.setting.build(**self.factors)

    def cell(self, number: int) -> Record:
        """Return the value of each factor in one cell, under the name of its column."""
        epsilon, y0 = self.cells[number]
        further = {columns.factor_name(name): value for name, value in self.factors.items()}
        return {"n": self.n, "p": self.p, "epsilon": epsilon, "y0": y0} | further

    @cached_property
    def truth(self) -> list[float]:
        """The true intercept and slopes."""
        return np.asarray(self.design().coefficients(self.p), dtype=float).tolist()

    @cached_property
    def terms(self) -> list[int]:
        """The coefficients whose estimates are stored; 0 is the intercept."""
        keeps_all = self.setting.study.get("coefficients") == "all"
        return [j for j, value in enumerate(self.truth) if keeps_all or value or j == 0]

    @property
    def slots(self) -> int:
        """The number of fits in one replication."""
        return len(self.cells) * len(self.estimators)

    @property
    def cost(self) -> float:
        """The seconds that one fit is expected to take, for sharding and the progress bar."""
        n, p = self.n, self.p
        return (6 + 4e-3 * n + 2.4e-4 * n * p + 1.5e-3 * min(n, p) ** 2) / 7000


def _term_columns(group: Group, terms: list[int]) -> columns.Types:
    kinds = ("estimate", "se") if group.setting.has_intervals else ("estimate",)
    return {f"{kind}_{term_name(j)}": columns.NUMBER for kind in kinds for j in terms}


@dataclass(frozen=True)
class Plan:
    """Everything that decides the numbers, and nothing about where they are computed."""

    groups: tuple[Group, ...]
    reps: int
    seed: int

    @cached_property
    def record(self) -> Record:
        """The plan in a form that JSON can hold."""
        return {
            "seed": self.seed,
            "reps": self.reps,
            "settings": {g.setting.name: g.setting.record for g in self.groups},
            "estimators": {e.name: e.record for g in self.groups for e in g.estimators},
            "groups": [
                [g.setting.name, g.p, g.n, g.cells, [e.name for e in g.estimators]]
                + [g.factors] * bool(g.factors)
                for g in self.groups
            ],
        }

    @classmethod
    def from_record(cls, record: Record) -> "Plan":
        """Invert `record`."""
        groups = tuple(
            Group(
                Entry(**record["settings"][name]),
                p,
                n,
                tuple(map(tuple, cells)),
                tuple(Entry(**record["estimators"][e]) for e in estimators),
                record["seed"],
                *factors,
            )
            for name, p, n, cells, estimators, *factors in record["groups"]
        )
        return cls(groups, record["reps"], record["seed"])

    def extra_columns(self, group: Group) -> columns.Types:
        """Return the further columns of a group's files.

        Pandas reads a folder by its first file, so each has the columns of all of the plan's.
        """
        return self._common_columns | _term_columns(group, group.terms)

    @cached_property
    def _common_columns(self) -> columns.Types:
        levels: dict[str, list[object]] = {}
        numbers: columns.Types = {}
        for group in self.groups:
            for name, value in group.factors.items():
                levels.setdefault(columns.factor_name(name), []).append(value)
            numbers |= dict.fromkeys(group.setting.study.get("measures", ()), columns.NUMBER)
            numbers |= _term_columns(group, [j for j in group.terms if j == 0 or group.truth[j]])
        return {name: columns.type_of(values) for name, values in levels.items()} | numbers

    @property
    def id(self) -> str:
        """The same for every shard of one study."""
        return digest(self.record)


def as_list(key: str, value: object) -> list[object]:
    """Return one value, or a list of them, as a list without repeats."""
    values = value if isinstance(value, list) else [value]
    if not values or any(item is None or isinstance(item, list | dict) for item in values):
        raise UserError(f"{key}={value} is impossible: give a value or a list, as in {key}=[a,b].")
    return list(dict.fromkeys(values))


def _sizes(key: str, values: object) -> list[int]:
    lowest = _SMALLEST_N if key == "n" else 1
    return [
        whole_number(key, value, least=lowest, error=UserError) for value in as_list(key, values)
    ]


def _contamination(key: str, values: object) -> list[float]:
    limit, result = 1 if key == "epsilon" else math.inf, []
    for value in as_list(key, values):
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < limit:
            below = " and below 1" * (key == "epsilon")
            raise UserError(f"{key}={value} is impossible: give a number of at least 0{below}.")
        result.append(abs(float(value)))
    return result


def _combinations(grid: Record) -> list[Record]:
    """Cross the further factors. A level may be anything that an argument may."""
    levels = {}
    for key, values in grid.items():
        if key not in AXES:
            listed = values if isinstance(values, list) else [values]
            levels[key] = list({columns.level_key(value): value for value in listed}.values())
            if not listed:
                raise UserError(f"The factor {key} has no levels.")
    return [dict(zip(levels, row, strict=True)) for row in itertools.product(*levels.values())]


def _try_design(group: Group) -> None:
    """Draw a small sample for each cell, so that an impossible one is refused before the run."""
    p, rng = group.p, np.random.default_rng(0)
    where = " ".join(f"{key}={value}" for key, value in ({"p": p} | group.factors).items())
    try:
        design = group.design()
        shapes = [np.shape(design.coefficients(p))]
        X, y = design.sample(20, p, rng)
        if (shapes := [*shapes, np.shape(X), np.shape(y)]) != [(p + 1,), (20, p), (20,)]:
            raise ValueError(f"for n=20, the coefficients, X and y have the shapes {shapes}.")
        for epsilon, y0 in group.cells:
            if epsilon > 0:
                where = f"epsilon={epsilon:g} y0={y0:g}"
                design.contaminate(X.copy(), y.copy(), epsilon, y0, rng)
    except Exception as error:  # the user's code can raise anything
        name = group.setting.name
        raise UserError(f"{where} is impossible for the setting {name}: {error}") from error


def _groups(setting: Entry, estimators: tuple[Entry, ...], grid: Record, seed: int) -> list[Group]:
    combinations, groups = _combinations(grid), []
    columns.check_names(setting.study.get("measures", ()), combinations[0])
    if "p" not in grid:  # a design on a table knows its own
        with contextlib.suppress(Exception):
            grid = grid | {"p": setting.build(**combinations[0]).p}  # type: ignore[attr-defined]
    if absent := [key for key in ("n", "p") if key not in grid]:
        raise UserError(f"The setting {setting.name} needs {', '.join(absent)} under grid:.")
    epsilons, sizes = (_contamination(key, grid.get(key, 0)) for key in ("epsilon", "y0"))
    if any(epsilons) and "y0" not in grid:
        raise UserError(f"The setting {setting.name} has outliers, and so needs y0 under grid:.")
    cells = tuple(sorted({(e, y0 if e else 0.0) for e in epsilons for y0 in sizes}))
    for factors, p in itertools.product(combinations, _sizes("p", grid["p"])):
        own = [
            Group(setting, p, n, cells, estimators, seed, factors) for n in _sizes("n", grid["n"])
        ]
        _try_design(own[0])
        groups += own
    return groups


def make_plan(
    parts: list[tuple[Entry, tuple[Entry, ...]]], *, axes: Record, reps: int, seed: int
) -> Plan:
    """Expand the grid of each setting, for its estimators. `axes` replace those of the grids."""
    reps, seed = (
        whole_number("reps", reps, least=1, error=UserError),
        whole_number("seed", seed, least=0, error=UserError),
    )
    groups = (_groups(setting, fits, setting.grid | axes, seed) for setting, fits in parts)
    return Plan(tuple(itertools.chain(*groups)), reps, seed)
