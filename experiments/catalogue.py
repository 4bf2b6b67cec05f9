"""Settings and estimators: one YAML file each, ours or the user's."""

import hashlib
import inspect
import json
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

import pmt
from experiments.designs import DESIGN_VERSION
from experiments.errors import UserError, unknown

# What a file may say under `study:`. The first group changes the results, and so the identity.
_DECISIVE = {"setting": ("version", "intervals"), "estimator": ("version", "oracle")}
_DESCRIPTIVE = {
    "setting": ("label", "figure", "estimators"),
    "estimator": ("label", "colour", "marker"),
}
_METHODS = {"setting": ("coefficients", "sample", "contaminate"), "estimator": ("fit",)}


def digest(value: Any) -> str:
    """Return a short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Entry:
    """One file. Results belong together only if `id` agrees."""

    name: str
    id: str
    arguments: dict[str, Any]
    study: dict[str, Any]
    grid: dict[str, Any]

    def build(self) -> Any:
        """Call the `_target_`."""
        return instantiate(self.arguments, _convert_="all")


def make_importable(folders: list[Path]) -> None:
    """Let a `_target_` name a module that lies in the user's config folder."""
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]


def _read(kind: str, name: str, folders: list[Path], children: tuple[str, ...] = ()) -> DictConfig:
    """Read a file, on top of those that its `defaults` list names."""
    files = {f.stem: f for folder in folders[::-1] for f in sorted(folder.glob(f"{kind}/*.yaml"))}
    if name not in files:
        raise unknown(kind, name, files)
    if name in children:
        raise UserError(f"{files[name]} inherits from itself. Give the file a name of its own.")
    try:
        own = OmegaConf.load(files[name])
    except (yaml.YAMLError, OSError, UnicodeError) as error:
        raise UserError(f"Cannot read {files[name]}: {error}") from error
    if not isinstance(own, DictConfig):
        raise UserError(f"{files[name]} must hold keys and values, such as _target_.")
    order = [str(parent) for parent in own.pop("defaults", [])]
    layers = [
        own if layer == "_self_" else _read(kind, layer, folders, (*children, name))
        for layer in order + ["_self_"] * ("_self_" not in order)
    ]
    if len(layers) > 1 and "study" in layers[0] and layers[0] is not own:
        for key in ("label", "colour", "marker"):  # a variant must not look like its parent
            layers[0].study.pop(key, None)
    return OmegaConf.merge(*layers)  # type: ignore[return-value]


def _code_versions(node: Any) -> list[str]:
    """Identify the code behind each `_target_`: by version, or else by its source file."""
    if isinstance(node, list):
        return [version for item in node for version in _code_versions(item)]
    if not isinstance(node, dict):
        return []
    versions = _code_versions([node[key] for key in sorted(node, key=str)])
    if "_target_" in node:
        target, package = get_object(node["_target_"]), node["_target_"].partition(".")[0]
        ours = {"pmt": pmt.ALGORITHM_VERSION, "experiments": DESIGN_VERSION}
        version = ours.get(package) or getattr(sys.modules[package], "__version__", None)
        if version is None:
            source = getattr(inspect.getmodule(target), "__file__", None)
            version = source and hashlib.sha256(Path(source).read_bytes()).hexdigest()
        bases = [base.__module__.partition(".")[0] for base in getattr(target, "__mro__", ())]
        versions += [f"{package} {version}"]
        versions += [f"{name} {ours[name]}" for name in ours if name in bases and name != package]
    return versions


def load(kind: str, name: str, folders: list[Path], changes: Any = None) -> Entry:
    """Read and check the setting or estimator `name`."""
    merged = OmegaConf.merge(_read(kind, name, folders), changes or {})
    arguments: Any = OmegaConf.to_container(merged, resolve=True)
    study, grid = arguments.pop("study", None) or {}, arguments.pop("grid", None) or {}
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", name):
        raise UserError(f"The {kind} {name!r} needs a name of letters, digits, '_', '.' and '-'.")
    if "_target_" not in arguments:
        raise UserError(f"The {kind} {name} has no _target_, the class to call.")
    for key in study:
        if key not in (allowed := _DECISIVE[kind] + _DESCRIPTIVE[kind]):
            raise unknown(f"key under study: in {name},", key, allowed)
    try:
        identity = [arguments, _code_versions(arguments), [study.get(k) for k in _DECISIVE[kind]]]
        entry = Entry(name, digest(identity), arguments, study, grid)
        built = entry.build()
    except Exception as error:  # the user's code can raise anything
        cause = error.__cause__ or error
        raise UserError(f"Cannot build the {kind} {name}: {cause}") from error
    for method in _METHODS[kind]:
        if not hasattr(built, method):
            raise UserError(f"The {kind} {name} ({arguments['_target_']}) has no method {method}.")
    return entry
