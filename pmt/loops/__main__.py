"""Compiles entries into the cache for a process that is waiting; `pmt._compilers` starts this.

That process compiles what its fit needs next. A helper takes what it will need last, so that the
two seldom want the same entry.
"""

import sys
from pathlib import Path

import psutil

from pmt import loops
from pmt.compiling import cache, entries

# The modules that nearly every fit needs. The solver's main loop takes longest, so it comes first.
_COMMON = ("newton", "path", "sensitivity", "huber", "forward", "fits", "model", "linalg", "matrix")
# Then those of the averaged model, from its last step to its first.
_AVERAGED = (
    "spike_slab",
    "lattice",
    "densities",
    "extended_fit",
    "extended_rows",
    "tails",
    "directions",
)


def _turn(entry: entries.EntryPoint) -> int:
    order, module = _COMMON + _AVERAGED, entry.name.split(".")[-2]
    return order.index(module) if module in order else len(order)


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
