"""Names that are imported on first use, and the old names that released pickles hold."""

import importlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import ClassVar

# Released pickles and configs name these paths, so they must keep resolving.
MOVED = {
    "pmt.families": "pmt.objective.families",
    "pmt.losses": "pmt.objective.losses",
    "pmt.penalties": "pmt.objective.penalties",
    "pmt.rho": "pmt.objective.rho",
    "pmt.tuning": "pmt.search.penalized.tuning",
    "pmt.search.columns": "pmt.search.data.columns",
    "pmt.search.tuning": "pmt.search.penalized.tuning",
    "pmt.simulation.competitors": "pmt.simulation.regression.competitors",
    "pmt.simulation.designs": "pmt.simulation.regression.designs",
    "pmt.simulation.long_path": "experiments.long_path",
    "pmt.simulation.measures": "pmt.simulation.regression.measures",
    "pmt.simulation.table_design": "pmt.simulation.regression.table_design",
}


class RenamedFields:
    """Lets a dataclass open pickles that hold its fields under older names."""

    _RENAMED: ClassVar[dict[str, str]] = {}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({self._RENAMED.get(name, name): value for name, value in state.items()})


class _MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def keep_released_paths() -> None:
    """Make each old path another name of the module that now holds its contents."""
    sys.meta_path.insert(0, _MovedModules())


def on_first_use(
    package: str, names: dict[str, list[str]]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """Return a package's `__getattr__` and `__dir__`. `names` lists what each module holds."""
    homes = {name: module for module, held in names.items() for name in held}

    def get(name: str) -> object:
        if name in homes:
            value = getattr(importlib.import_module(f"{package}.{homes[name]}"), name)
            setattr(sys.modules[package], name, value)
            return value
        if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return get, lambda: sorted({*vars(sys.modules[package]), *homes})
