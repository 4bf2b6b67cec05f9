"""Add other stores to one: `python -m experiments.merge first second out=both`."""

import sys
from pathlib import Path

from experiments import cli
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.storage import merging


def merge(config: Record, typed: list[str]) -> None:
    """Copy the results of the folders that are `typed`, or under `stores`."""
    listed = config["stores"] if isinstance(config["stores"], list) else [config["stores"]]
    if not (folders := [Path(str(name)).expanduser() for name in (*typed, *listed)]):
        raise UserError("Name the folders to merge, as in: pmt merge first second out=both")
    out = cli.output_folder(config)
    new, known = merging.merge(folders, out)
    print(f"{new:,} files were added to the store in {out}; it had {known:,} already.")
    print(f"For figures and tables: {cli.command_line('report', f'out={out}')}")


if __name__ == "__main__":
    names = [
        a for a in sys.argv[1:] if not a.startswith("-") and ("=" not in a or Path(a).is_dir())
    ]
    sys.argv[1:] = [argument for argument in sys.argv[1:] if argument not in names]
    cli.launch("merge", lambda config: merge(config, names))
