"""The time of `make reproduce`, of `make beyond` and of a first fit."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import yaml

from benchmarks.common import publish

HERE = Path(__file__).resolve().parent.parent
# Each part's command, the replications that are timed, those of a whole run, and its make target.
PARTS = {
    "study": (["experiments.run"], 4, 1000, "reproduce"),
    "far": (["experiments.run", "--config-name", "far"], 8, 300, "reproduce"),
    "readings": (["experiments.readings", "--config-name", "simulated"], 2, 100, "reproduce"),
    "beyond": (["experiments.run", "--config-name", "beyond"], 2, 1000, "beyond"),
    "theory": (["experiments.run", "--config-name", "theory"], 3, 300, "beyond"),
    "families": (["experiments.run", "--config-name", "families"], 4, 200, "beyond"),
}
FIRST_FIT = """
import numpy as np, pmt
rng = np.random.default_rng(0)
pmt.{}().fit(rng.normal(size=(100, 10)), rng.negative_binomial(2, 0.4, 100))
"""


def _seconds(cache: Path, *arguments: str) -> tuple[float, float]:
    """Return the wall time and the processor time of a Python command, with its own cache."""
    variables = dict.fromkeys(("PMT_CACHE_DIR", "XDG_CACHE_HOME"), str(cache))
    began, command = time.perf_counter(), [sys.executable, *arguments]
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            command, cwd=HERE, stdout=log, stderr=log, env=os.environ | variables
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            log.seek(0)
            sys.exit(log.read())
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime


def _write_simulated_readings(folder: Path) -> None:
    """Leave out the readings of the hospital stays, which need a download."""
    readings = yaml.safe_load((HERE / "conf" / "readings.yaml").read_text())["readings"]
    kept = [reading for reading in readings if "case" not in reading]
    config = {"defaults": ["readings", "_self_"], "readings": kept}
    (folder / "simulated.yaml").write_text(yaml.safe_dump(config))


def _first_uses(folder: Path) -> pd.DataFrame:
    found = {}
    for model in ("MTRegressor", "RobustCountRegressor"):
        for cache in ("cold", "warm"):
            code = FIRST_FIT.format(model)
            tries = [_seconds(folder / f"{model}{k}", "-c", code)[0] for k in range(3)]
            found[f"{model}, {cache} cache"] = statistics.median(tries)
    return pd.DataFrame(found.items(), columns=["first use", "seconds"])


def _parts(folder: Path) -> pd.DataFrame:
    rows = []
    for part, (command, reps, whole, target) in PARTS.items():
        options = ["--config-dir", str(folder), "n_jobs=1", f"out={folder / part}"]
        _, busy, idle = (
            _seconds(folder / "cache", "-m", *command, *options, f"reps={total}")[1]
            for total in (1, 1 + reps, 1 + reps)
        )
        each = (busy - idle) / reps
        rows.append((f"`make {target}`", part, each, each * whole / 60))
    return pd.DataFrame(rows, columns=["target", "part", "seconds", "minutes in a whole run"])


def measure() -> dict[str, pd.DataFrame]:
    with tempfile.TemporaryDirectory() as name:
        _write_simulated_readings(folder := Path(name))
        first, parts = _first_uses(folder), _parts(folder)
    of_parts = (
        "Processor seconds for one replication of all cells, on one worker, less those of a run "
        "with no work."
    )
    of_first = (
        f"Seconds to start Python, import and fit, on {os.cpu_count()} cores: the median of three."
    )
    return {of_parts: parts, of_first: first}


if __name__ == "__main__":
    publish("study_speed", measure)
