"""Compiles entries into the cache for a process that is waiting; `precompiling` starts this.

That process compiles what its fit needs next. A helper takes what it will need last, so that the
two seldom want the same entry.
"""

import sys
from pathlib import Path

import psutil

from pmt._kernels import loops
from pmt._kernels.compiling import cache, entries

# The order of the modules: the solver's main loop, which takes longest; then the rest of MT, and
# the averaged model, each from its last step back.
_MT = ("newton", "path", "huber", "sensitivity", "forward", "fits", "residuals", "structures")
_SHARED = ("matrices", "vectors", "model", "linalg", "matrix")
_AVERAGED = ("ranges", "spike_slab", "densities", "extended_fit", "extended_rows", "tails")
_ORDER = (*_MT, *_SHARED, *_AVERAGED, "directions", "quadratic", "columns", "subsets", "em")


def _turn(entry: entries.EntryPoint) -> int:
    module = entry.module.rpartition(".")[2]
    return _ORDER.index(module) if module in _ORDER else len(_ORDER)


def main(folder: Path, waiting: int) -> None:
    """Compile what `folder` lacks, as long as the process `waiting` lives."""
    if folder not in cache.places():  # this Python has found other sources
        return
    callers_first = loops.all_entries()[::-1]
    for entry in sorted(callers_first, key=_turn):
        if psutil.pid_exists(waiting):
            entry.compile_for_others(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
