"""All that only results of earlier releases need.

- Store format 1 has no probe, no warnings and no further columns.
- Format 2 has no warnings, and its probe is of a sample with 20 rows.
- Release 0.2 derived ids from less, since it followed no imports. An entry takes over its former
  id if the store has that. The run's record then ties the id to the entry's `sources`, so that any
  later edit is noticed. The rule of 0.2 is kept below, and must never change.
- Up to release 0.3, a summary had no RMSE, and the two kinds of study named their tables apart.
"""

import contextlib
import dataclasses
import functools
import json
import sys
import types
from dataclasses import replace
from typing import TYPE_CHECKING

from pmt import versions
from pmt.runtime.targets import Record
from pmt.simulation.define import entries
from pmt.simulation.define.dependencies import digest
from pmt.simulation.define.entries import GENERAL, LIVE, REGRESSION, Entry
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.define.streams import Probe

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_FORMAT_1_PROBE = b"[1312.6584387072646]"  # NumPy's checksum, in all its versions of that time
_FORMAT_2_PROBE_ROWS = 20
_TABLE_NAMES = {
    REGRESSION: {"error": "estimates", "outputs": "comparison"},
    GENERAL: {"settings": "own_settings", "estimators": "own_estimators"},
}


def upgraded(table: "pa.Table") -> "pa.Table":
    """Return the rows of a file in any format, with the probe and the columns of today's."""
    import pyarrow as pa  # a sandbox needs none

    if "first_warning" not in table.column_names:
        table = table.append_column("first_warning", pa.nulls(len(table), pa.string()))
        table = table.replace_schema_metadata(
            {b"pmt.probe": _FORMAT_1_PROBE} | table.schema.metadata
        )
    return table


def probe_in_format(group: Group, version: int) -> Probe:
    """Return the probe that a file of this format would hold, if it were written now."""
    if version != 2:
        return group.probe()
    of_numpy, _, of_design = replace(group, n=_FORMAT_2_PROBE_ROWS).probe()  # type: ignore[call-arg]
    return [of_numpy, of_design]


def with_rmse(cells: "pd.DataFrame") -> "pd.DataFrame":
    """Add the RMSE to a summary that lacks it. Its error follows from the delta method."""
    if "rmse" in cells or "mse" not in cells:
        return cells
    root = cells["mse"] ** 0.5
    return cells.assign(rmse=root, rmse_mcse=cells["mse_mcse"] / (2 * root))


def table_name(kind: str, name: str) -> str:
    """Return the name under which a table of the report was first written in a kind of study."""
    return _TABLE_NAMES[kind].get(name, name)


def _package_version(code: object) -> str | None:
    """Return the version of an installed package's class or function; None for the user's own."""
    package = (getattr(code, "__module__", None) or "").partition(".")[0]
    if package == "pmt" or package in sys.stdlib_module_names:
        return package
    version = getattr(sys.modules.get(package), "__version__", None)
    return None if version is None or package == "__main__" else f"{package} {version}"


def _names(code: types.CodeType) -> list[str]:
    inner = (value for value in code.co_consts if isinstance(value, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _function_parts(function: types.FunctionType) -> list[object]:
    used = {
        k: function.__globals__[k] for k in _names(function.__code__) if k in function.__globals__
    }
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, used]


def _class_parts(kind: type) -> list[object]:
    members = {
        name: getattr(value, "fget", getattr(value, "__func__", getattr(value, "func", value)))
        for name, value in vars(kind).items()
        if not name.startswith(("__", "_abc", "_sklearn")) or isinstance(value, types.FunctionType)
    }
    return [kind.__name__, kind.__bases__, members]


def _content(thing: object, seen: tuple[int, ...] = ()) -> object:
    """Return what decides an object's behaviour, in a form that JSON can hold.

    That of a function is its bytecode and the values that it refers to.
    """
    if thing is None or isinstance(thing, bool | int | float | str):
        return thing
    if id(thing) in seen:
        return "itself"
    inner = functools.partial(_content, seen=(*seen, id(thing)))
    if isinstance(thing, dict):
        return {str(key): inner(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return list(map(inner, thing))
    if isinstance(thing, set | frozenset):
        return sorted(json.dumps(inner(item)) for item in thing)
    if isinstance(thing, types.ModuleType):
        version = getattr(thing, "__version__", None)
        return (
            "pmt" if thing.__name__.partition(".")[0] == "pmt" else [thing.__name__, str(version)]
        )
    if isinstance(thing, types.CodeType):
        return [thing.co_code.hex(), thing.co_names, inner(thing.co_consts)]
    if isinstance(thing, functools.partial):
        return inner([thing.func, thing.args, thing.keywords])
    if isinstance(thing, types.MethodType):
        return inner([thing.__func__, thing.__self__])
    if isinstance(thing, type | types.FunctionType | types.BuiltinFunctionType):
        if (version := _package_version(thing)) or isinstance(thing, types.BuiltinFunctionType):
            return [version, thing.__qualname__]
        return inner(_class_parts(thing) if isinstance(thing, type) else _function_parts(thing))
    if hasattr(thing, "get_params"):
        return inner([type(thing), thing.get_params(deep=False)])
    if dataclasses.is_dataclass(thing):
        return inner([type(thing), [getattr(thing, f.name) for f in dataclasses.fields(thing)]])
    if _package_version(type(thing)) is None and hasattr(thing, "__dict__"):
        return inner([type(thing), vars(thing)])
    import joblib  # a sandbox needs none

    try:
        return joblib.hash(thing)
    except Exception:  # a lock or a connection, which says nothing about the results
        return type(thing).__qualname__


def _former_description(description: Record, entry: Entry, key: str) -> Record:
    if LIVE not in description:
        return description
    thing = entry.python_object(key)
    content = _content(getattr(thing, "template", thing))
    uses_pmt = '"pmt"' in json.dumps(content)
    return description | {"_fingerprint_": digest(content), "uses_pmt": uses_pmt}


def _former_code(arguments: Record, study: Record) -> list[str]:
    nodes = list(entries.nodes(entries.described_code(arguments, study)))
    texts, found = {node for node in nodes if isinstance(node, str)}, []
    for node in (node for node in nodes if isinstance(node, dict)):
        found += [f"pmt {versions.FIRST}"] * bool(node.get("uses_pmt"))
        found += entries.target_versions(node["_target_"], texts) if "_target_" in node else []
    return found


def _former_id(entry: Entry, role: str) -> str | None:
    if any(key.startswith("pmt's") for key in entry.sources):  # the numbers have changed since
        return None
    with contextlib.suppress(Exception):  # then 0.2 could not have run it
        arguments, study = _former_description(entry.arguments, entry, LIVE), dict(entry.study)
        if measures := study.get("measures"):
            study["measures"] = {k: _former_description(m, entry, k) for k, m in measures.items()}
        code = _former_code(arguments, study)
        return replace(entry, arguments=arguments, study=study, code=code, sources={}).identity(
            role
        )
    return None


def with_released_ids(plan: Plan, runs: list[Record]) -> Plan:
    """Return the plan, in which entries have their former ids if these `runs` used them."""

    def adopted(entry: Entry, role: str) -> Entry:
        earlier = [e for run in runs if (e := run["plan"][f"{role}s"].get(entry.name))]
        if not entry.sources or all("sources" in e for e in earlier):
            return entry
        former = _former_id(entry, role)
        ties = [e.get("sources", entry.sources) for e in earlier if e["id"] == former]
        is_free = former and ties and all(tie == entry.sources for tie in ties)
        return replace(entry, id=str(former)) if is_free else entry

    settings = {name: adopted(entry, "setting") for name, entry in plan.settings.items()}
    estimators = {name: adopted(entry, "estimator") for name, entry in plan.estimators.items()}
    groups = (
        replace(
            group,
            setting=settings[group.setting.name],
            estimators=tuple(estimators[entry.name] for entry in group.estimators),
        )
        for group in plan.groups
    )
    return replace(plan, groups=tuple(groups))


def takeover_notice(plan: Plan, runs: list[Record]) -> str:
    """Return a caution if Python objects of the plan take up results of release 0.2."""
    names = []
    for role, planned in (("settings", plan.settings), ("estimators", plan.estimators)):
        for name, entry in planned.items():
            earlier = (run["plan"][role].get(name, {}) for run in runs)
            same = [record for record in earlier if record.get("id") == entry.id]
            if same and LIVE in entry.arguments and not any("sources" in each for each in same):
                names.append(name)
    return bool(names) * (
        f"Results of pmt 0.2 are taken up for {', '.join(names)}. It followed no imports: "
        "if you have edited a helper module since, start afresh with another out."
    )
