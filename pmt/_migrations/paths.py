"""The modules that released pickles, archives, configs and manuals name, and where they are now."""

import importlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType

# The name under which ids know a `_target_` that has two.
RELEASED_NAMES = {
    "pmt.simulation.PoissonDesign": "experiments.designs.PoissonDesign",
    "experiments.long_path.fit": "pmt.simulation.long_path.fit",
}
_MOVED = {
    "counts.extended_fit": "fitting.counts.extended_fit",
    "families": "fitting.objective.families",
    "inputs.frames": "fitting.inputs.frames",
    "losses": "fitting.objective.losses",
    "model": "estimators.model",
    "objective.families": "fitting.objective.families",
    "objective.losses": "fitting.objective.losses",
    "objective.penalties": "fitting.objective.penalties",
    "objective.rho": "fitting.objective.rho",
    "penalties": "fitting.objective.penalties",
    "plots": "estimators.plots",
    "publishing.table": "reporting.table",
    "rho": "fitting.objective.rho",
    "robust_classifier": "estimators.robust_classifier",
    "robust_count": "estimators.robust_count",
    "robust_regressor": "estimators.robust_regressor",
    "runtime.parcels": "_runtime.parcels",
    "scoring": "estimators.scoring",
    "search.columns": "fitting.search.data.sparse_columns",
    "search.data.columns": "fitting.search.data.sparse_columns",
    "search.penalized.tuning": "fitting.search.penalized.tuning",
    "search.tuning": "fitting.search.penalized.tuning",
    "sharing": "estimators.sharing",
    "simulation.designs": "simulation.regression.designs",
    "simulation.measures": "simulation.regression.measures",
    "simulation.table_design": "simulation.regression.table_design",
    "tuning": "fitting.search.penalized.tuning",
}
# These two are packages now, and no longer hold the classes themselves.
_EMPTIED = {"estimators": "estimators.paper", "inference": "inference.sandwich"}
_RENAMED = {("counts.extended_fit", "Likelihood"): "ExtendedLikelihood"}
_FORMER_PACKAGES = (
    *("counts", "inputs", "objective", "publishing", "runtime"),
    *("search", "search.data", "search.penalized"),
)


def former_names(module: str) -> Callable[[str], object]:
    """Return a `__getattr__` that finds what a module of this name once held."""
    former = module.removeprefix("pmt.")

    def find(name: str) -> object:
        is_class = name[0].isupper()
        if name.startswith("__") or (former in _EMPTIED and not is_class):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home = importlib.import_module(f"pmt.{(_MOVED | _EMPTIED)[former]}")
        return getattr(home, _RENAMED.get((former, name), name))

    return find


class _FormerModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, former = name.partition(".")
        if package != "pmt" or former not in (*_MOVED, *_FORMER_PACKAGES):
            return None
        return importlib.util.spec_from_loader(name, self, is_package=former not in _MOVED)

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__.removeprefix("pmt.") in _MOVED:
            vars(module)["__getattr__"] = former_names(module.__name__)


def install() -> None:
    """Make the former modules importable, as unpickling needs."""
    sys.meta_path.insert(0, _FormerModules())
