"""Tabulate one measure: `python -m experiments.table measure=mse rows=n file=mse.tex`."""

from pathlib import Path

from experiments import cli
from experiments.results import common_arguments, results_of
from pmt._runtime.errors import unknown
from pmt._runtime.files import write_atomically
from pmt._runtime.targets import Record
from pmt.reporting.plain_text import csv_text


def table(config: Record) -> None:
    """Print the table, and write it in the format that the file's suffix names."""
    path = Path(config["file"]).expanduser() if config["file"] else None
    options = common_arguments(config) | {key: config[key] for key in ("rows", "columns", "bold")}
    with cli.printed_warnings():
        found = results_of(config).table(
            config["measure"], name=path.stem if path else None, **options
        )
    texts = {".tex": found.to_latex(), ".md": found.to_markdown(), ".csv": csv_text(found.data)}
    if path and path.suffix not in texts:
        raise unknown("suffix", path.suffix, texts)
    print(texts[".md"], end="")
    if path:
        write_atomically(path, texts[path.suffix])
        print(f"\nThe table is {path}.")


if __name__ == "__main__":
    cli.launch("table", table)
