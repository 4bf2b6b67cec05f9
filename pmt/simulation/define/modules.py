"""Whose a module is: ours, an installed package's, or the user's own."""

import ast
import contextlib
import functools
import hashlib
import importlib
import importlib.util
import json
import sys
import sysconfig
from importlib.machinery import ModuleSpec
from pathlib import Path

from pmt import versions
from pmt._migrations.paths import RELEASED_NAMES

_OUR_OTHER_MODULES = {name.rpartition(".")[0] for pair in RELEASED_NAMES.items() for name in pair}
_PACKAGE_FOLDERS = ("site-packages", "dist-packages")
_FIRST_SEEN: dict[str, tuple[ModuleSpec, str | None]] = {}  # a reload makes another spec


def is_ours(module: str) -> bool:
    """Tell whether `pmt.versions` answers for this module."""
    return module.partition(".")[0] == "pmt" or module in _OUR_OTHER_MODULES


def find(module: str) -> ModuleSpec | None:
    """Find a module without running it."""
    if spec := getattr(sys.modules.get(module), "__spec__", None):
        return spec  # type: ignore[no-any-return]
    parent = module.rpartition(".")[0]
    if not parent or getattr(find(parent), "submodule_search_locations", None):
        with contextlib.suppress(Exception):  # its packages are imported, and may be broken
            return importlib.util.find_spec(module)
    return None


@functools.cache
def _installed_from_source(folder: Path) -> set[str]:
    """Return the packages that pip took from a folder or a repository, whose versions lag edits."""
    names = set()
    for path in folder.glob("*.dist-info/direct_url.json"):
        with contextlib.suppress(OSError, ValueError):
            is_conda = "conda" in path.with_name("INSTALLER").read_text()
            if "archive_info" not in json.loads(path.read_text()) and not is_conda:
                lines = path.with_name("RECORD").read_text().splitlines()
                names |= {line.partition("/")[0].partition(".")[0] for line in lines}
    return names


def owner(module: str) -> str:
    """Return "pmt", "python", "package" for an installed one, "user", or "nobody"."""
    top = module.partition(".")[0]
    if is_ours(module):
        return "pmt"
    if top == "__main__" or (spec := find(top)) is None:
        return "nobody"
    if spec.origin in ("built-in", "frozen"):
        return "python"
    place = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
    for folder in place.parents:
        if folder.name in _PACKAGE_FOLDERS:
            return "user" if top in _installed_from_source(folder) else "package"
    return "python" if place.is_relative_to(sysconfig.get_path("stdlib")) else "user"


@functools.cache
def _recorded_version(package: str) -> str:
    from importlib import metadata  # slow to import, and seldom needed

    names = sorted(set(metadata.packages_distributions().get(package, ())))
    return ", ".join(map(metadata.version, names))


def version(package: str) -> str:
    """Return an installed package's version."""
    with contextlib.suppress(Exception):  # it may be an optional one that cannot be imported
        return str(importlib.import_module(package).__version__)
    return _recorded_version(package)


def source_file(module: str) -> Path | None:
    """Return a module's file, if it has one."""
    spec = find(module)
    return Path(spec.origin) if spec and spec.origin and Path(spec.origin).is_file() else None


@functools.lru_cache(maxsize=256)
def _without_remarks(source: bytes) -> bytes:
    """Return Python code without its comments, docstrings and layout; other files as they are."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return source
    for node in ast.walk(tree):
        may_have_one = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if may_have_one and ast.get_docstring(node) is not None:  # type: ignore[arg-type]
            del node.body[0]  # type: ignore[attr-defined]
    return ast.unparse(tree).encode()


def code_digest(module: str) -> str | None:
    """Return a short hash of the code in a module's file, which no comment changes."""
    if module in versions.MODULE_VERSIONS:
        return versions.MODULE_VERSIONS[module]
    if (path := source_file(module)) is None:
        return None
    return hashlib.sha256(_without_remarks(path.read_bytes())).hexdigest()[:12]


def is_stale(module: str) -> bool:
    """Tell whether a loaded module's file has changed since this was first asked about it."""
    if (spec := getattr(sys.modules.get(module), "__spec__", None)) is None:
        return False
    if module not in _FIRST_SEEN or _FIRST_SEEN[module][0] is not spec:
        _FIRST_SEEN[module] = spec, code_digest(module)
    return _FIRST_SEEN[module][1] != code_digest(module)


def imports(module: str, source: bytes) -> list[str]:
    """Return what a module's source may import anywhere, also inside functions."""
    is_package = getattr(find(module), "submodule_search_locations", None) is not None
    package, names = module if is_package else module.rpartition(".")[0], []
    with contextlib.suppress(SyntaxError, ValueError):  # a compiled module has no source
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                with contextlib.suppress(ImportError):
                    relative = "." * node.level + (node.module or "")
                    base = importlib.util.resolve_name(relative, package)
                    names += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    return names
