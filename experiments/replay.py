"""One stored replication again: `python -m experiments.replay setting=AMR n=50 ... rep=3`."""

import pickle
from pathlib import Path

import cloudpickle
import pandas as pd

from experiments import cli
from pmt._runtime.files import write_atomically
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.reporting.plain_text import csv_text
from pmt.simulation import replays
from pmt.simulation.define.entries import make_importable
from pmt.simulation.regression.group import term_name

_EXACT_DIGITS, _SHOWN_TERMS = 17, 25


def _write(path: Path, thing: object) -> None:
    """Write a frame as CSV, or anything as a pickle."""
    if path.suffix == ".csv":
        return write_atomically(path, csv_text(thing, _EXACT_DIGITS))
    try:
        write_atomically(path, cloudpickle.dumps(thing))
    except (pickle.PicklingError, TypeError) as error:
        raise UserError(
            f"Cannot pickle the {path.stem} ({error}). Use pmt.simulation.replay."
        ) from error


def _show(found: replays.Replay, folder: Path) -> None:
    """Write the data before the fit, so that an estimator's error shows with its traceback."""
    for name in ("sample.csv", "data.pickle", "coefficients.csv", "model.pickle"):
        (folder / name).unlink(missing_ok=True)
    if is_regression := hasattr(found, "X"):
        table = pd.DataFrame(
            {"term": map(term_name, range(len(found.truth))), "truth": found.truth}
        )
        _write(
            folder / "sample.csv",
            pd.DataFrame(found.X, columns=table["term"][1:]).assign(y=found.y),
        )
        _write(folder / "coefficients.csv", table)
    elif isinstance(found.data, pd.DataFrame):
        _write(folder / "sample.csv", found.data)
    _write(folder / "data.pickle", found.data)
    print(
        f"The data are in {folder}." + (f" The truth: {found.truth}." if not is_regression else "")
    )
    print(f"Stored: {found.stored['status']}. {found.stored['message'] or ''}", flush=True)
    if not is_regression:
        return print(found.output)
    _write(folder / "coefficients.csv", table := table.assign(estimate=found.estimate))
    shown = table[(table["truth"] != 0) | (table["estimate"] != 0)]
    print(shown.to_string(index=False, max_rows=_SHOWN_TERMS, float_format="{:.4g}".format))
    error, stored = ((found.estimate - found.truth) ** 2).sum(), found.stored["squared_error"]
    print(f"Squared error: {error:.8g}; stored: {stored or float('nan'):.8g}.")
    _write(folder / "model.pickle", found.model)
    print(f"The fitted model is in {folder / 'model.pickle'}.")


def replay(config: Record) -> None:
    """Write the sample, and what the estimator makes of it, to DIR/results/replay."""
    out, rep = cli.output_folder(config), config["rep"]
    which = {key: value for key, value in config.items() if key not in ("out", "rep", "grid")}
    which = {key: value for key, value in which.items() if value is not None} | config["grid"]
    which = {
        {"settings": "setting", "estimators": "estimator"}.get(k, k): v for k, v in which.items()
    }
    make_importable(cli.config_folders()[:-1])
    _show(replays.replay(out, rep, **which), out / "results" / "replay")


if __name__ == "__main__":
    cli.launch("replay", replay)
