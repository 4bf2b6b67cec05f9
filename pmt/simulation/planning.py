"""Build a `Plan`: the cells, estimators and replications of a study.

A *description* is what a YAML file holds: a `_target_` with its arguments, a `grid`, and further
keys under `study`. `make_entry` checks one and gives it an id, and `make_plan` expands the grids.
"""

import inspect
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pmt import versions
from pmt._migrations.paths import RELEASED_NAMES
from pmt._runtime.errors import unknown
from pmt._runtime.parcels import Parcel
from pmt._runtime.targets import Record
from pmt.arguments import whole_number
from pmt.exceptions import UserError
from pmt.simulation.define import entries, estimands, grid
from pmt.simulation.define.contracts import Fingerprinted
from pmt.simulation.define.entries import GENERAL, LIVE, PER_SAMPLE, TUNED, Entry
from pmt.simulation.define.plan import Plan, replications
from pmt.simulation.kinds import kind_named

_COMMON_KEYS = {
    "setting": ("version", "label", "description", "aim", "estimators", "measures", "null_value"),
    "estimator": ("version", "label", "description", "colour", "marker"),
}


def _tidied(role: str, name: str, study: Record, kind: str) -> Record:
    """Check the keys under `study`, and give them the one spelling that ids hold."""
    for key in study:
        if key not in (allowed := (*_COMMON_KEYS[role], *kind_named(kind).study_keys[role])):
            raise unknown(f"key under study: in {name},", key, allowed)
    study = dict(study)
    if measures := entries.described_measures(study.pop("measures", None)):
        study["measures"] = measures
    if (kept := study.pop("coefficients", None)) not in ("all", None):
        raise UserError(f"coefficients={kept} is impossible: give all, or null for the true ones.")
    return study | ({"coefficients": kept} if kept else {})


def _per_sample(entry: Entry) -> Record:
    """Return the definitions of the truth and the null value that depend on the sample.

    They do if they are functions with a parameter `data`, and no factor has that name.
    """
    found = {
        name: entry.study[name]
        for name in estimands.DEFAULTS
        if estimands.takes_data(estimands.definition(entry, name))
    }
    if not found or entry.kind != GENERAL:
        return {}
    factors = [*inspect.signature(entry.function()).parameters, *grid.factor_names(entry.grid)]
    return {} if "data" in factors else found


def _first_paragraph(thing: Any) -> str:
    """Return the first paragraph of a design's or an estimator's docstring, on one line."""
    while (inner := getattr(thing, "func", getattr(thing, "function", None))) and callable(inner):
        thing = inner
    text = " ".join(inspect.cleandoc(thing.__doc__ or "").partition("\n\n")[0].split())
    return "" if re.match(r"\w+\(", text) else text  # a dataclass's own is only its signature


def make_entry(
    role: str,
    name: str,
    description: Record,
    kind: str,
    objects: dict[str, object] | None = None,
    estimand_objects: dict[str, object] | None = None,
) -> Entry:
    """Return the checked `Entry` for the description of a "setting" or an "estimator".

    A study in Python has objects that no description can hold. The description then has the key
    `LIVE`, and `objects` has them under the same names. `estimand_objects` has the truth and the
    null value, which enter the id only if they depend on the sample.
    """
    arguments, objects = dict(description), dict(objects or {})
    study, levels = dict(arguments.pop("study", None) or {}), arguments.pop("grid", None) or {}
    if not (isinstance(name, str) and name.isprintable() and re.match(r"[^\s=+@-]", name)):
        raise UserError(f"The {role} {name!r} needs a name: text that begins with no = + - or @.")
    if LIVE not in arguments:
        if (target := arguments.get("_target_")) is None:
            raise UserError(f"The {role} {name} has no _target_, the class or function to call.")
        arguments["_target_"] = RELEASED_NAMES.get(target, target)
    study, every = _tidied(role, name, study, kind), objects | (estimand_objects or {})
    at_home = {key: Parcel(thing, is_needed=False) for key, thing in every.items()}
    entry = Entry(name, "", arguments, study, levels, kind, live=at_home)
    try:
        if sampled := _per_sample(entry):
            study[PER_SAMPLE] = sampled
            objects |= {key: every[key] for key in sampled if key in every}
        found = entries.dependencies_of(entry, objects)
        parcels = at_home | {key: Parcel(thing, found.attributes) for key, thing in objects.items()}
        entry = replace(entry, code=entries.code_versions(arguments, study), live=parcels)
        built = kind_named(kind).build(role, entry)
        if LIVE not in arguments:
            found.add_files(getattr(built, "sourced_files", []))
        fingerprint = built.fingerprint if isinstance(built, Fingerprinted) else None
    except Exception as error:  # the user's code can raise anything
        raise UserError(f"Cannot build the {role} {name}: {error}") from error
    study.setdefault("description", _first_paragraph(built))
    entry = replace(
        entry,
        sources=found.sources,
        found=Parcel(found, is_needed=False) if objects else None,
        fingerprint=None if fingerprint is None else str(fingerprint),
        uses_solver=versions.names_an_estimator(found.words),
    )
    return replace(entry, id=entry.identity(role))


def tuning_points(name: str, tuning: object) -> Iterator[Record]:
    """Yield each combination of the levels in `tuning`, as arguments of the estimator `name`."""
    if not (isinstance(tuning, dict | list) and tuning):
        raise UserError(f"The tuning of {name} must give the levels of some arguments.")
    yield from grid.cells(tuning, {})


def as_variant(entry: Entry, constants: Record) -> Entry:
    """Name an estimator after the tuning `constants` with which it was built.

    The store knows it by its former name and its id, so it shares results with any equal one.
    """
    spelled = ", ".join(f"{key}={grid.label(value)}" for key, value in constants.items())
    study = {key: value for key, value in entry.study.items() if key not in ("colour", "marker")}
    label = str(study.get("label", entry.name))
    study[TUNED] = {"name": entry.name, "label": label, "constants": constants}
    study["label"] = f"{label} ({spelled})"
    return replace(entry, name=f"{entry.name} ({spelled})", study=study)


def make_plan(
    parts: list[tuple[Entry, tuple[Entry, ...]]], *, changes: Record, reps: object, seed: int
) -> Plan:
    """Return the plan for `parts`: pairs of a setting and its estimators.

    `changes` holds factors whose levels replace those in the grids.
    """
    span, seed = replications(reps), whole_number("seed", seed, least=0, error=UserError)
    groups = [
        group
        for setting, estimators in parts
        for group in kind_named(setting.kind).expand(setting, estimators, changes, seed)
    ]
    for group in groups:
        for name in group.setting.study.get("measures", ()):
            if group.is_taken(name) or name in group.factors or not name.isidentifier():
                raise UserError(
                    f"A measure cannot be named {name!r}. Give it a name of letters, digits and "
                    "'_' that is no factor's, and no other column's."
                )
    return Plan(tuple(groups), span, seed)


def plan_of(run: Record) -> Plan:
    """Return the plan in the record of a run. A group's record begins with its setting's name."""
    record = run["plan"]
    settings, estimators = (
        {name: Entry(**entry) for name, entry in record[key].items()}
        for key in ("settings", "estimators")
    )
    classes = {name: kind_named(entry.kind).group for name, entry in settings.items()}
    groups = tuple(
        classes[group[0]].from_record(group, settings[group[0]], estimators, record["seed"])
        for group in record["groups"]
    )
    reps = range(record.get("first_rep", 0), record["reps"])
    return Plan(groups, reps, record["seed"], run.get("mcse", {}), run.get("stops", {}))
