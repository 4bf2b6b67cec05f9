"""Compile the solver ahead of its first use: `python -m experiments.compile`."""

import sys

from experiments import manual


def main() -> None:
    """Compile whatever the cache lacks, and say where it is."""
    if sys.argv[1:]:
        print(manual.describe("compile"))
        sys.exit(0 if {"--help", "-h"} & {*sys.argv} else 2)
    from pmt._kernels import loops  # slow, and the help needs none
    from pmt._kernels.compiling import cache

    loops.load_all()
    unsaved = loops.all_entries()
    for folder in cache.places():
        unsaved = [entry for entry in unsaved if not entry.file_in(folder).exists()]
        if not unsaved:
            return print(f"The compiled solver is in {folder}.")
    sys.exit("error: The solver could not be saved. Set PMT_CACHE_DIR to a writable folder.")


if __name__ == "__main__":
    main()
