"""Objects that a config describes by a `_target_` and its arguments, as Hydra spells them."""

import functools
import pkgutil
from collections.abc import Callable
from typing import Any

from pmt._migrations.paths import RELEASED_NAMES

# Parsed YAML or JSON: its values are checked where they are used.
Record = dict[str, Any]

_HOMES = {released: name for name, released in RELEASED_NAMES.items()}
DIRECTIVES = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")


def locate(target: str) -> Callable[..., object]:
    """Import the class or function that a dotted path names."""
    return pkgutil.resolve_name(_HOMES.get(target, target))


def build(node: object) -> object:
    """Call each `_target_` in `node`, the innermost first."""
    if isinstance(node, list):
        return [build(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "_target_" not in node:
        return {key: build(value) for key, value in node.items()}
    positional = node.get("_args_", [])
    named = {key: value for key, value in node.items() if key not in DIRECTIVES}
    if node.get("_recursive_", True):
        positional = [build(item) for item in positional]
        named = {key: build(value) for key, value in named.items()}
    call = functools.partial(locate(node["_target_"]), *positional, **named)
    return call if node.get("_partial_") else call()
