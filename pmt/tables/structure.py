"""Which columns describe the rows themselves: their groups, their time, or how many they stand for.

What the user does not say is assumed from the table, and each assumption is put in words.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pmt._runtime.targets import Record
from pmt.arrays import FloatArray, IntArray
from pmt.exceptions import UserError
from pmt.inference.units import FEWEST_GROUPS
from pmt.tables import quantities
from pmt.tables.column_kinds import Columns, find
from pmt.tables.dates import are_calendar_names, read_dates
from pmt.tables.table import TextTable, fold

ROLES = ("response", "exposure", "weights", "frequency", "groups", "time")
_NONE = ("none", "false", "no", "off")
_ENOUGH_GROUPS = 10  # of nested groupings, the coarsest with so many is taken
_FEWEST_EFFECTIVE = 4  # a factor with most rows in fewer levels stays a factor
_MOST_TURNS = 2  # of a column that is a function of a quantity
_MOST_MISSING = 0.05  # an assumed role may cost this share of the rows
_FREQUENCY = re.compile(r"freq(uency|uencies)?|fw(eight|t)?|n|n obs|counts?|people|cases")
_WEIGHT = re.compile(r"(sampl(e|ing)|survey|svy|design|p) ?(weights?|wg?t)|wgt|ipw")
_WEEKDAY = re.compile(r"w(eek)? ?day|day of (the )?week|dow")
_BIRTH = re.compile(r"(.* )?(dob|birth\w*|born)( .*)?")


@dataclass
class Structure:
    """The column that has each role. The user has ruled out those that are `refused`."""

    roles: dict[str, str] = field(default_factory=dict)
    refused: set[str] = field(default_factory=set)
    assumed: list[str] = field(default_factory=list)
    other_groupings: dict[str, pd.Series] = field(default_factory=dict)  # that might matter too

    def is_open(self, role: str) -> bool:
        """Tell whether the user left it to us."""
        return role not in self.roles and role not in self.refused


def given(source: TextTable, options: Record) -> Structure:
    """Return the columns to which the options give a role, such as response, groups or time."""
    structure = Structure()
    for role in ROLES:
        if (name := options.get(role)) is None or not np.size(name):
            continue
        if np.ndim(name) and np.size(name) > 1:
            raise UserError(f"data.{role} takes the name of one column of the table.")
        if role != "response" and fold(name) in _NONE and name not in source.cells:
            structure.refused.add(role)
        else:
            structure.roles[role] = find(name, source, role)[0]
    if "response" not in structure.roles:
        raise UserError("Name the response, which is the column of counts.")
    return structure


def is_constant_within(values: IntArray, groups: IntArray) -> bool:
    """Tell whether each group has one value. Both are codes from 0."""
    last = np.empty(groups.max() + 1, values.dtype)
    last[groups] = values
    return bool((last[groups] == values).all())


def _is_function_of(other: pd.Series, column: pd.Series) -> bool:
    """An age group rises with the age; an arm goes up and down along a clinic's number."""
    steps = np.sign(np.diff(pd.factorize(other, sort=True)[0][np.argsort(column.to_numpy())]))
    steps = steps[steps != 0]
    if other.dtype != float:  # text has no order, but each level would take one stretch
        return bool(len(steps) <= other.nunique())
    return bool(np.count_nonzero(np.diff(steps)) <= _MOST_TURNS)


def _may_be_codes(column: pd.Series) -> bool:
    return column.dtype != float or bool((column.to_numpy() % 1 == 0).all())


def _is_of_the_calendar(name: str, column: pd.Series, time: pd.Series | None) -> bool:
    """Weekdays and months come round again. They are no sample of groups."""
    if len(pd.unique(column.to_numpy())) > 12:
        return False
    if _WEEKDAY.fullmatch(quantities.words(name)) or are_calendar_names(column.unique()):
        return True
    if time is None or time.dtype.kind != "M":
        return False
    cycles = time.dt.day_of_week, time.dt.month
    return any(column.groupby(cycle).nunique().max() == 1 for cycle in cycles)


def _frequencies(structure: Structure, columns: Columns, lines: pd.Index) -> FloatArray:
    """Return how many cases each of some lines stands for."""
    if (name := structure.roles.get("frequency")) is None:
        return np.ones(len(lines))
    return columns.usable[name].reindex(lines, fill_value=0).clip(lower=0).to_numpy(float)


def _groupings(
    table: pd.DataFrame, counts: FloatArray, columns: Columns, free: list[str]
) -> dict[str, str]:
    """Return the columns that group the rows, each with the evidence."""
    found, cases = {}, counts.sum()
    discrete = {name: pd.factorize(table[name])[0] for name in sorted(table)}
    for name in (name for name in discrete if name in free):
        column, sizes = table[name], np.bincount(discrete[name], counts)
        if not FEWEST_GROUPS <= len(sizes) < cases:
            continue
        if name in columns.coded or quantities.has_identifiers_name(name):
            if name in columns.repeating or name in columns.usable:
                found[name] = "it is an identifier that repeats"
        elif _may_be_codes(column) and cases**2 > _FEWEST_EFFECTIVE * (sizes @ sizes):
            is_code = column.dtype != float or quantities.has_codes_name(name)
            for other, codes in discrete.items():
                if other == name or other not in columns.usable or not codes.any():
                    continue
                is_nested = is_constant_within(codes, discrete[name])
                if is_nested and (is_code or not _is_function_of(table[other], column)):
                    found.setdefault(name, f"{other} is constant within it")
    return found


def on_groups(name: str, count: int, evidence: str) -> str:
    """Return the sentence that a column was taken for `count` groups, on this `evidence`."""
    return (
        f"The rows are taken to come in {count:,} groups, by {name}, since {evidence}. The errors "
        "allow for that. data.groups names another column, or none."
    )


def _assume_groups(structure: Structure, columns: Columns, free: list[str]) -> None:
    usable = {k: c for k, c in columns.usable.items() if k not in structure.roles.values()}
    usable = {k: c for k, c in usable.items() if 2 * c.nunique() <= len(c) * columns.copies}
    table = pd.DataFrame(usable | {k: c for k, c in columns.coded.items() if k in free}).dropna()
    cases = _frequencies(structure, columns, table.index)
    found = _groupings(table, cases, columns, free) if len(table) else {}
    if found:
        counts = table[list(found)].nunique().sort_values(kind="stable")
        name = next(iter(counts.index[counts >= _ENOUGH_GROUPS]), counts.index[-1])
        structure.roles["groups"] = name
        columns.usable[name] = (columns.coded | usable)[name]
        structure.assumed.append(on_groups(name, counts[name], found[name]))
        for other in counts.index.drop(name):
            if is_constant_within(*(pd.factorize(table[k])[0] for k in (name, other))):
                columns.leave_out(other, f"its groups lie within those of {name}")
                columns.repeating.pop(other, None)


def _assume_time(structure: Structure, columns: Columns, free: list[str]) -> None:
    for name, column in sorted(columns.times.items()):
        if name not in free or _BIRTH.fullmatch(quantities.words(name)):
            continue
        try:
            is_spelled = column.dtype != float
            columns.usable[name] = read_dates(column) if is_spelled else column
        except UserError as error:
            columns.hints.append(f"{error} So no trend or season is allowed for.")
            continue
        structure.roles["time"] = name
        structure.assumed.append(
            f"{name} is taken as the time, so the errors allow for dependence over time. "
            "data.time names another column, or none."
        )
        return


def _is_frequency_table(table: pd.DataFrame, name: str, response: str) -> bool:
    """Then the other columns' values repeat, but never with the same response."""
    others, counts = table.drop(columns=name), table[name]
    if counts.dtype != float or not ((counts >= 0) & (counts % 1 == 0)).all():
        return False
    return (
        not others.duplicated().any() and others.drop(columns=response).duplicated().mean() >= 0.5
    )


def _assume_frequency(structure: Structure, columns: Columns, free: list[str]) -> None:
    for name in (name for name in sorted(columns.usable) if name in free):
        if _FREQUENCY.fullmatch(quantities.words(name)) and structure.is_open("frequency"):
            table = pd.DataFrame(columns.usable).dropna()
            if table.shape[1] > 2 and _is_frequency_table(table, name, structure.roles["response"]):
                structure.roles["frequency"] = name
                structure.assumed.append(
                    f"{name} is taken to count the people or cases that each row stands for. "
                    "data.frequency=none makes it a variable."
                )
            elif name.casefold().startswith("f"):
                columns.hints.append(
                    f"{name} is fitted as a variable. If it counts the cases that each row stands "
                    f"for, add data.frequency={name}."
                )
        elif _WEIGHT.fullmatch(quantities.words(name)) and structure.is_open("weights"):
            columns.hints.append(
                f"{name} is fitted as a variable. If it holds sampling weights, add "
                f"data.weights={name}."
            )


def assume(structure: Structure, columns: Columns, settled: list[str], rows: int) -> None:
    """Fill the roles that are open, from the columns that the user has not `settled`."""

    def free() -> list[str]:
        every = columns.usable | columns.coded | columns.times
        whole = [k for k, column in every.items() if len(column) >= (1 - _MOST_MISSING) * rows]
        return [k for k in whole if k not in settled and k not in structure.roles.values()]

    if structure.is_open("time"):
        _assume_time(structure, columns, free())
    time = columns.usable.get(structure.roles.get("time", ""))
    calendar = {k for k, column in columns.usable.items() if _is_of_the_calendar(k, column, time)}
    if structure.is_open("groups"):
        _assume_groups(structure, columns, [name for name in free() if name not in calendar])
    _assume_frequency(structure, columns, free())
    for name in (name for name in free() if name not in (*columns.times, *calendar)):
        column = columns.coded[name] if name in columns.coded else columns.usable[name]
        is_whole = name in columns.usable and column.dtype == float and _may_be_codes(column)
        if name in columns.repeating or (
            is_whole and 2 * column.nunique() <= rows * columns.copies
        ):
            structure.other_groupings[name] = column
