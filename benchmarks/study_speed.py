"""The time of the whole study, the gain from a second worker, and the time to a first fit."""

import os
import subprocess
import sys
import tempfile
import time

import pandas as pd

from benchmarks.common import publish

REPS = 10
FIRST_FIT = """
import numpy as np, pmt
rng = np.random.default_rng(0)
pmt.MTRegressor().fit(rng.normal(size=(100, 10)), rng.poisson(3, 100))
"""


def wall(*arguments: str, **variables: str) -> float:
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, env=os.environ | variables
    )
    return time.perf_counter() - began


def study(workers: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        command = ["-m", "experiments.run", f"reps={REPS}", f"n_jobs={workers}", f"out={out}"]
        seconds, idle = wall(*command), wall(*command)  # the second has nothing to compute
        rows = pd.read_parquet(f"{out}/results/raw")
    samples = len(rows.drop_duplicates(["setting", "n", "p", "epsilon", "y0", "rep"]))
    return {
        "workers": workers,
        "seconds": seconds,
        "of which start-up": idle,
        "CPU ms a sample": 1000 * rows["cpu_seconds"].sum() / samples,
        "hours for 1000": (seconds - idle) * 1000 / REPS / 3600,
    }


def measure() -> dict[str, pd.DataFrame]:
    runs = pd.DataFrame([study(1), study(2)])
    runs["speed-up"] = runs["hours for 1000"][0] / runs["hours for 1000"]
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (wall("-c", FIRST_FIT, PMT_CACHE_DIR=cache) for _ in range(4))
    first = {"cold cache": cold, "warm cache": sorted(warm)[1]}
    first["importing scikit-learn alone"] = wall("-c", "import sklearn.model_selection")
    return {
        f"All 561 cells and seven estimators, {REPS} replications (targets: 3 hours on two "
        "workers, and a speed-up of 1.8).": runs,
        "Seconds to import pmt and fit once (targets: 60 and 3).": pd.DataFrame([first]),
    }


if __name__ == "__main__":
    publish("study_speed", measure)
