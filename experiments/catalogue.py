"""Settings and estimators: one YAML file each, ours or the user's."""

import functools
from pathlib import Path, PurePosixPath
from typing import cast

import yaml
from omegaconf import DictConfig, OmegaConf

from pmt._runtime import targets
from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.define import grid
from pmt.simulation.define.entries import REGRESSION, Entry, described_measures, make_importable
from pmt.simulation.define.plan import Plan
from pmt.simulation.kinds import kind_of
from pmt.simulation.planning import as_variant, make_entry, make_plan, tuning_points

_AXES = ("p", "n", "epsilon", "y0")  # factors with a key of their own
_NOT_INHERITED = (
    "label",
    "description",
    "colour",
    "marker",
    "skip_intervals",
)  # a variant has its own purpose


def _merge(base: DictConfig, changes: DictConfig) -> DictConfig:
    """Merge as Hydra does, but first empty the mappings that `_replace_` names."""
    named = changes.pop("_replace_", [])
    for key in [named] if isinstance(named, str) else named:
        if key not in changes:
            raise UserError(f"_replace_ names {key}, but no new {key} is given beside it.")
        base.pop(key, None)
    if "grid" in base and "grid" in changes and type(base.grid) is not type(changes.grid):
        base.pop("grid")  # a list of cells and crossed levels cannot merge
    for layer in (base, changes):  # a list of measures and a mapping of them must merge
        if (listed := OmegaConf.select(layer, "study.measures")) is not None:
            plain = listed if isinstance(listed, str) else OmegaConf.to_container(listed)
            layer.study.measures = described_measures(plain)
    return cast(DictConfig, OmegaConf.merge(base, changes))


def _read(role: str, name: str, folders: list[Path], children: tuple[str, ...] = ()) -> DictConfig:
    """Read a file, on top of those that its `defaults` list names."""
    files = {f.stem: f for folder in folders[::-1] for f in sorted(folder.glob(f"{role}/*.yaml"))}
    if name not in files:
        raise unknown(role, name, files)
    if name in children:
        raise UserError(f"{files[name]} inherits from itself. Give the file a name of its own.")
    try:
        content = OmegaConf.load(files[name])
    except (yaml.YAMLError, OSError, UnicodeError) as error:
        raise UserError(f"Cannot read {files[name]}: {error}") from error
    if not isinstance(content, DictConfig):
        raise UserError(f"{files[name]} must hold keys and values, such as _target_.")
    order = [str(parent) for parent in content.pop("defaults", [])]
    layers = [
        content if layer == "_self_" else _read(role, layer, folders, (*children, name))
        for layer in order + (["_self_"] if "_self_" not in order else [])
    ]
    if len(layers) > 1 and "study" in layers[0] and layers[0] is not content:
        for key in _NOT_INHERITED:
            layers[0].study.pop(key, None)
    return functools.reduce(_merge, layers)


def config_texts(plan: Plan, config_name: str, folders: list[Path]) -> dict[str, str]:
    """Return those YAML files of the user's `folders` that a run reads, by their relative paths."""
    waiting = [PurePosixPath(config_name.removesuffix(".yaml"))]
    waiting += [PurePosixPath("setting", name) for name in plan.settings]
    waiting += [PurePosixPath("estimator", e.stored_name) for e in plan.estimators.values()]
    texts: dict[str, str] = {}
    for name in waiting:
        paths = (folder / f"{name}.yaml" for folder in folders)
        if f"{name}.yaml" not in texts and (path := next(filter(Path.is_file, paths), None)):
            texts[f"{name}.yaml"] = path.read_text("utf-8")
            parents = (yaml.safe_load(texts[f"{name}.yaml"]) or {}).get("defaults", ())
            waiting += [name.parent / parent for parent in parents if isinstance(parent, str)]
    return texts


def _kind(description: Record, varied: Record) -> str:
    """Return the kind of a setting. If its `_target_` is at fault, `make_entry` will say so."""
    try:
        design = targets.locate(description["_target_"])
    except Exception:  # importing the user's module can raise anything
        return REGRESSION
    levels = description.get("grid") or {}
    arguments = {k: v for k, v in description.items() if k not in ("_target_", "grid", "study")}
    arguments |= grid.cells(levels, dict(varied))[0]
    return kind_of(design, [*description, *grid.factor_names(levels), *varied], arguments)


def _description(role: str, name: str, folders: list[Path], changes: Record) -> Record:
    merged = _merge(_read(role, name, folders), OmegaConf.create(changes))
    return cast(Record, OmegaConf.to_container(merged, resolve=True))


def load(
    role: str,
    name: str,
    folders: list[Path],
    changes: Record | None = None,
    kind: str = REGRESSION,
    varied: Record | None = None,
) -> Entry:
    """Read and check the "setting" or "estimator" `name`.

    An estimator is for studies of this `kind`. A setting may have further `varied` levels.
    """
    description = _description(role, name, folders, changes or {})
    (description.get("study") or {}).pop("tuning", None)
    return make_entry(
        role, name, description, _kind(description, varied or {}) if role == "setting" else kind
    )


def _changes(config: Record, role: str, name: str) -> Record:
    """Return the config's changes to one file. `measures` and `coefficients` go to each setting."""
    changes = dict(config[role].get(name) or {})
    common = {
        "measures": described_measures(config.get("measures")),
        "coefficients": config.get("coefficients"),
    }
    if role == "setting" and (given := {key: value for key, value in common.items() if value}):
        changes["study"] = given | changes.get("study", {})
    return changes


def _variants(config: Record, name: str, folders: list[Path], kind: str) -> list[Entry]:
    """Return an estimator; or if its file or the config tunes it, each of its variants."""
    changes = _changes(config, "estimator", name)
    in_file = (_description("estimator", name, folders, changes).get("study") or {}).get("tuning")
    given = (config.get("tuning") or {}).get(name)
    tuning = (
        in_file | given
        if isinstance(in_file, dict) and isinstance(given, dict)
        else given or in_file
    )
    if tuning is None:
        return [load("estimator", name, folders, changes, kind)]
    return [
        as_variant(load("estimator", name, folders, changes | constants, kind), constants)
        for constants in tuning_points(name, tuning)
    ]


def read_plan(config: Record, folders: list[Path], *, outline: bool = False) -> Plan:
    """Check a config, and expand its grids. The last of the `folders` is our own.

    An `outline` only names the estimators, without importing them. It matches no stored result.
    """
    make_importable(folders[:-1])
    loaded: dict[str, dict[str, list[Entry]]] = {"setting": {}, "estimator": {}}
    levels = {key: config[key] for key in _AXES if config[key] is not None}
    levels |= config.get("grid") or {}

    def entries(role: str, names: object, kind: str = REGRESSION) -> tuple[Entry, ...]:
        wanted = [str(name) for name in grid.as_list(f"{role}s", names)]
        for name in wanted:
            if name in loaded[role]:
                continue
            if role == "setting":
                changes = _changes(config, role, name)
                loaded[role][name] = [load(role, name, folders, changes, kind, levels)]
            elif outline:
                loaded[role][name] = [Entry(name, "", {}, {}, {}, kind)]
            else:
                loaded[role][name] = _variants(config, name, folders, kind)
        return tuple(entry for name in wanted for entry in loaded[role][name])

    parts = []
    for setting in entries("setting", config["settings"]):
        names = (
            setting.study.get("estimators")
            if config["estimators"] is None
            else config["estimators"]
        )
        if names is None and setting.kind != REGRESSION:
            raise UserError(
                f"The setting {setting.name} needs estimators: under study:, or as a key."
            )
        names = config["default_estimators"] if names is None else names
        parts.append((setting, entries("estimator", names, setting.kind)))
    for role, used in loaded.items():
        for name in (*config[role], *(config.get("tuning") or () if role == "estimator" else ())):
            if name not in used:
                raise unknown(f"{role} to change,", name, used)
    return make_plan(parts, changes=levels, reps=config["reps"], seed=config["seed"])
