"""What the engine adds to a plain loop over a user's functions: time, files and memory."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.common import publish

_FUNCTIONS = """
import sys, time
import numpy as np

def draw(rng, n):
    return rng.normal(size=n)

def mean(data):
    return {"estimate": data.mean(), "std_error": data.std() / len(data) ** 0.5}

reps, count = map(int, sys.argv[1:3])
"""
_LOOP = """
began, rng, results = time.perf_counter(), np.random.default_rng(0), []
for _ in range(reps):
    data = draw(rng, 20)
    results += [mean(data) for _ in range(count)]
print(time.perf_counter() - began)
"""
_STUDY = """
from pmt.simulation import Study
began, estimators = time.perf_counter(), {f"mean {i}": mean for i in range(count)}
Study(draw, {"n": 20}, estimators, truth=0, reps=reps).run(timeout=60, verbose=False)
print(time.perf_counter() - began)
"""
CASES = [(10_000, 1), (100_000, 1), (500_000, 1), (100_000, 3)]


def run(code: str, reps: int, count: int) -> tuple[float, float, int]:
    """Return the seconds, the peak megabytes of all its processes, and the files that it wrote."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _FUNCTIONS + code, str(reps), str(count)]
        process, peak = psutil.Popen(command, cwd=folder, stdout=subprocess.PIPE), 0
        while process.poll() is None:
            try:
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children()]))
            except psutil.Error:
                continue
            time.sleep(0.1)
        return float(process.stdout.read()), peak / 2**20, len(list(Path(folder).rglob("*.*")))


def measure() -> dict[str, pd.DataFrame]:
    rows = []
    for reps, count in CASES:
        plain, (seconds, memory, files) = run(_LOOP, reps, count)[0], run(_STUDY, reps, count)
        rows.append(
            {
                "replications": f"{reps:,}",
                "estimators": count,
                "plain loop, s": plain,
                "study, s": seconds,
                "overhead of a fit, ms": 1000 * (seconds - plain) / (reps * count),
                "files": files,
                "peak MB": memory,
            }
        )
    caption = (
        "The mean of 20 normal numbers and its error, on one worker with a time limit. The plain "
        "loop has one generator and stores nothing. The study's time includes starting its sandbox."
    )
    return {caption: pd.DataFrame(rows)}


if __name__ == "__main__":
    publish("engine", measure)
