"""What the engine adds to a plain loop, beside SimDesign; and the time to summarise and report."""

import math
import shutil
import statistics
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
_IN_R = """
suppressMessages(library(SimDesign))
reps <- as.integer(commandArgs(TRUE)[1])
generate <- function(condition, fixed_objects) rnorm(condition$n)
analyse <- function(condition, dat, fixed_objects) {
  c(estimate = mean(dat), std_error = sd(dat) / sqrt(length(dat)))
}
summarise <- function(condition, results, fixed_objects) c(bias = mean(results$estimate))
one <- list(n = 20)
plain <- system.time(lapply(seq_len(reps), function(i) analyse(one, generate(one))))
study <- system.time(
  runSimulation(createDesign(n = 20), reps, generate, analyse, summarise, verbose = FALSE)
)
cat(plain[["elapsed"]], study[["elapsed"]], format(packageVersion("SimDesign")))
"""
_REQUEST = """
from pmt.simulation import Study
estimators = {f"mean {i}": mean for i in range(count)}
def shifted(rng, n, shift, sd):
    return rng.normal(shift, sd, n)
study = Study(shifted, GRID, estimators, truth="shift", reps=reps).run(verbose=False)
began = time.perf_counter()
study.CALL
print(time.perf_counter() - began)
"""
_MANY = {"n": list(range(10, 70, 2)), "shift": [0, 0.1, 0.2, 0.5, 1], "sd": [1, 2, 3, 4]}
_FEW = {"n": [5, 10, 20], "shift": [0, 1], "sd": [1, 3]}
# What is called, on which grid, with how many replications and estimators.
REQUESTS = [("summary()", _MANY, 200, 2), ("report()", _FEW, 1000, 2)]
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
        seconds = float(process.stdout.read().split()[-1])  # a report prints its paths first
        return seconds, peak / 2**20, len(list(Path(folder).rglob("*.*")))


def _overhead() -> dict[str, pd.DataFrame]:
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


def _overhead_of_simdesign() -> dict[str, pd.DataFrame]:
    if not shutil.which("Rscript"):
        sys.exit("This needs Rscript on the PATH, with SimDesign (conda-forge: r-simdesign).")
    rows = []
    for reps in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            (script := Path(folder, "study.R")).write_text(_IN_R)
            printed = subprocess.check_output(["Rscript", script, str(reps)], cwd=folder, text=True)
        *seconds, version = printed.split()[-3:]
        plain, study = map(float, seconds)
        rows.append((f"{reps:,}", plain, study, 1000 * (study - plain) / reps))
    columns = ["replications", "plain loop, s", "study, s", "overhead of a fit, ms"]
    caption = f"The same in SimDesign {version}, beside a plain loop in R."
    return {caption: pd.DataFrame(rows, columns=columns)}


def _requests() -> dict[str, pd.DataFrame]:
    rows = []
    for call, grid, reps, count in REQUESTS:
        code = _REQUEST.replace("GRID", repr(grid)).replace("CALL", call)
        seconds = statistics.median(run(code, reps, count)[0] for _ in range(3))
        rows.append((call, math.prod(map(len, grid.values())), count, reps, seconds))
    caption = "The first call after a run, in a new process: the median of three."
    return {
        caption: pd.DataFrame(rows, columns=["call", "cells", "estimators", "replications", "s"])
    }


def measure() -> dict[str, pd.DataFrame]:
    peer = _overhead_of_simdesign()  # first, since it may be missing
    return _overhead() | peer | _requests()


if __name__ == "__main__":
    publish("engine", measure)
