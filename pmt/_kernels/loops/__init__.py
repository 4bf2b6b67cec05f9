"""The loops around the solver, compiled. Python sets one up and reads its result.

`solver.structures` defines the shapes n, q, k and m. tests/helpers/twins has the loops in NumPy.
"""

import importlib
import pkgutil

from pmt._kernels.compiling.entries import ENTRIES, EntryPoint


def all_entries() -> list[EntryPoint]:
    """Return every entry of the solver and the loops, in the order of their definition."""
    for module in pkgutil.iter_modules(__path__):
        if module.name != "__main__":
            importlib.import_module(f"{__name__}.{module.name}")
    return list(ENTRIES.values())


def load_all() -> None:
    """Load or compile every entry, so that no later fit waits for one."""
    for entry in all_entries():
        entry.load()
