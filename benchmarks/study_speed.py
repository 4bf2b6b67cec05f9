"""The time of `make reproduce` and of a first fit, beside those of release 0.3."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import yaml

from benchmarks.common import publish
from experiments.beyond.lottery import release

HERE = Path(__file__).resolve().parent.parent
# Each part's command, the replications that are timed, and those of `make reproduce`.
PARTS = {
    "study": (["experiments.run"], 4, 1000),
    "theory": (["experiments.run", "--config-name", "theory"], 4, 300),
    "families": (["experiments.run", "--config-name", "families"], 4, 200),
    "readings": (["experiments.readings", "--config-name", "simulated"], 3, 100),
}
NEW_PARTS = {"families"}  # which the release lacks
FIRST_FIT = """
import numpy as np, pmt
rng = np.random.default_rng(0)
pmt.{}().fit(rng.normal(size=(100, 10)), rng.negative_binomial(2, 0.4, 100))
"""


class Version:
    """A checkout, with a cache of its own."""

    def __init__(self, source: Path, scratch: Path) -> None:
        self.source, self.scratch = source, scratch

    def seconds(self, cache: str, *arguments: str) -> tuple[float, float]:
        """Return the wall time and the processor time of a Python command."""
        folder = str(self.scratch / cache)
        variables = {"PYTHONPATH": str(self.source), "PMT_CACHE_DIR": folder}
        variables["XDG_CACHE_HOME"] = folder  # or the user's own cache would serve
        began, command = time.perf_counter(), [sys.executable, *arguments]
        with tempfile.TemporaryFile("w+") as log:
            process = subprocess.Popen(
                command, cwd=self.source, stdout=log, stderr=log, env=os.environ | variables
            )
            _, process.returncode, usage = os.wait4(process.pid, 0)
            if process.returncode:
                log.seek(0)
                sys.exit(log.read())
        return time.perf_counter() - began, usage.ru_utime + usage.ru_stime

    def run(self, part: str, reps: int) -> float:
        """Return the processor time that it takes to extend a part's store to `reps`."""
        if part in NEW_PARTS and self.source != HERE:
            return 0.0
        options = [f"reps={reps}", "n_jobs=1", f"out={self.scratch / part}"]
        command = [*PARTS[part][0], "--config-dir", str(self.scratch.parent), *options]
        return self.seconds("study", "-m", *command)[1]


def _write_simulated_readings(folder: Path) -> None:
    """Leave out the readings of the hospital stays, which need a download."""
    readings = yaml.safe_load((HERE / "conf" / "readings.yaml").read_text())["readings"]
    kept = [reading for reading in readings if "case" not in reading]
    config = {"defaults": ["readings", "_self_"], "readings": kept}
    (folder / "simulated.yaml").write_text(yaml.safe_dump(config))


def _first_uses(both: list[Version]) -> dict[str, list[float]]:
    found = {}
    for model in ("MTRegressor", "RobustCountRegressor"):
        for cache in ("cold", "warm"):
            code = FIRST_FIT.format(model)
            tries = [[v.seconds(f"{model}{k}", "-c", code)[0] for v in both] for k in range(3)]
            found[f"{model}, {cache} cache"] = [*map(statistics.median, zip(*tries, strict=True))]
    return found


def _parts(both: list[Version]) -> dict[str, list[float]]:
    found = {}
    with ThreadPoolExecutor(2) as pool:
        for part, (_, reps, _) in PARTS.items():
            _, busy, idle = (
                list(pool.map(Version.run, both, [part] * 2, [total] * 2))
                for total in (1, 1 + reps, 1 + reps)
            )
            found[part] = [(a - b) / reps for a, b in zip(busy, idle, strict=True)]
    found["all of those in `make reproduce`, in hours"] = [
        sum(found[part][k] * whole for part, (*_, whole) in PARTS.items()) / 3600 for k in (0, 1)
    ]
    return found


def _table(rows: dict[str, list[float]], what: str) -> pd.DataFrame:
    cells = [(name, now, then, now / then if then else "") for name, (now, then) in rows.items()]
    return pd.DataFrame(cells, columns=[what, "now", "release 0.3", "ratio"])


def measure() -> dict[str, pd.DataFrame]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release.unpack(folder / "source")
        _write_simulated_readings(folder)
        both = [Version(HERE, folder / "now"), Version(folder / "source", folder / "then")]
        for version in both:
            version.seconds("study", "-m", "compileall", "pmt", "experiments")
        first, parts = _first_uses(both), _parts(both)
    of_parts = (
        "Processor seconds for one replication of all cells, on one worker, less those of a run "
        "with no work. Both versions run the same 3 or 4 replications, at the same time."
    )
    of_first = (
        f"Seconds to start Python, import and fit, on {os.cpu_count()} cores: the median of three, "
        "in turns."
    )
    return {of_parts: _table(parts, "part"), of_first: _table(first, "first use")}


if __name__ == "__main__":
    publish("study_speed", measure)
