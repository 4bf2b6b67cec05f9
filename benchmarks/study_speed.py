"""The time of `make reproduce` and of a first fit, beside those of release 0.2."""

import io
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import pandas as pd
import yaml

from benchmarks.common import publish

RELEASE = "8407858"
HERE = Path(__file__).resolve().parent.parent
# Each part's command, the replications that are timed, and those of `make reproduce`.
PARTS = {
    "study": (["experiments.run"], 4, 1000),
    "theory": (["experiments.run", "--config-name", "theory"], 4, 300),
    "readings": (["experiments.readings", "--config-name", "simulated"], 3, 100),
}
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
        began, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(
            [sys.executable, *arguments],
            cwd=self.source,
            check=True,
            capture_output=True,
            env=os.environ | variables,
        )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.perf_counter() - began, sum(after[:2]) - sum(before[:2])

    def run(self, part: str, reps: int) -> float:
        """Return the processor time that it takes to extend a part's store to `reps`."""
        options = [f"reps={reps}", "n_jobs=1", f"out={self.scratch / part}"]
        command = [*PARTS[part][0], "--config-dir", str(self.scratch.parent), *options]
        return self.seconds("study", "-m", *command)[1]


def _write_simulated_readings(folder: Path) -> None:
    """Leave out the readings of the hospital stays, which need a download."""
    readings = yaml.safe_load((HERE / "conf" / "readings.yaml").read_text())["readings"]
    kept = [reading for reading in readings if "case" not in reading]
    config = {"defaults": ["readings", "_self_"], "readings": kept}
    (folder / "simulated.yaml").write_text(yaml.safe_dump(config))


def measure() -> dict[str, pd.DataFrame]:
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE)
    with tempfile.TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        folder = Path(name)
        tar.extractall(folder / "source", filter="data")
        _write_simulated_readings(folder)
        both = [Version(HERE, folder / "now"), Version(folder / "source", folder / "then")]
        first, parts = {}, {}
        for model in ("MTRegressor", "RobustCountRegressor"):
            for cache in ("cold", "warm"):
                code = FIRST_FIT.format(model)
                first[f"{model}, {cache} cache"] = [v.seconds(model, "-c", code)[0] for v in both]
        first["pmt --help"] = [v.seconds("study", "-m", "pmt", "--help")[0] for v in both]
        for part, (_, reps, _) in PARTS.items():
            for version in both:
                version.run(part, 1)
            busy, idle = ([v.run(part, 1 + reps) for v in both] for _ in range(2))
            parts[part] = [(a - b) / reps for a, b in zip(busy, idle, strict=True)]
            print(part, *parts[part], file=sys.stderr)
    parts["those three in `make reproduce`, in hours"] = [
        sum(parts[part][k] * whole for part, (*_, whole) in PARTS.items()) / 3600 for k in (0, 1)
    ]

    def table(rows: dict[str, list[float]], what: str) -> pd.DataFrame:
        cells = [(name, now, then, now / then) for name, (now, then) in rows.items()]
        return pd.DataFrame(cells, columns=[what, "now", "release 0.2", "ratio"])

    return {
        "Processor seconds for one replication of all cells, on one worker, less those of a run "
        "with no work. Both versions run the same 3 or 4 replications, in turns.": table(
            parts, "part"
        ),
        "Seconds to start Python, import and fit.": table(first, "first use"),
    }


if __name__ == "__main__":
    publish("study_speed", measure)
