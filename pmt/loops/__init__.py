"""The loops around the solver, compiled. Python sets one up and reads its result.

`solver.structures` defines the shapes n, q, k and m. tests/helpers/twins has the loops in NumPy.
"""

import importlib
import pkgutil

from pmt.compiling.entries import ENTRIES


def load_all() -> None:
    """Load or compile every kernel, so that no later fit waits for one."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    for entry in list(ENTRIES.values()):
        entry.load()
