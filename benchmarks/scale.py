"""Time and peak memory of a tuned MT lasso on large data, each fit in a process of its own."""

import multiprocessing
import re
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pmt
from benchmarks.common import draw, publish, squared_error


def _kilobytes(field: str) -> int:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def one_fit(n: int, p: int) -> dict[str, object]:
    pmt.MTRegressor().fit(*draw("AMR", 50, 10, 0.1, 10, 0)[:2])
    idle = _kilobytes("VmRSS")
    X, y, truth = draw("AMR", n, p, 0.1, 10, 0)
    X = np.ascontiguousarray(X)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of drawing the sample
    with threadpool_limits(1):
        began = time.perf_counter()
        model = pmt.MTRegressor().fit(X, y)
    row = {"n": n, "p": p, "seconds": time.perf_counter() - began}
    memory = 1024 * (_kilobytes("VmHWM") - idle) / X.nbytes
    return row | {"memory / X": memory, "squared error": squared_error(model, truth)}


def measure() -> dict[str, pd.DataFrame]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(one_fit, [(10_000, 500), (200, 16_000)], chunksize=1)
    caption = (
        "AMR with 10% outliers. Memory is the peak above the idle process, X included, on Linux."
    )
    return {caption: pd.DataFrame(rows)}


if __name__ == "__main__":
    publish("scale", measure)
