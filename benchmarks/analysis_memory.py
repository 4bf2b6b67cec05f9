"""The peak memory of `analyse`, up to its limit of 20 million cells. It needs Linux."""

import multiprocessing
import re
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import SEED, publish
from pmt.analysis import analyse

# Rows, quantities, and factors of 20 levels.
SHAPES = [
    (20_000, 100, 0),
    (3_000, 300, 0),
    (500, 3_000, 0),
    (100_000, 5, 5),
    (198_000, 100, 0),
    (1_800_000, 10, 0),
]


def _megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert found is not None
    return int(found[1]) * 1024 / 1e6


def _table(rows: int, quantities: int, factors: int) -> pd.DataFrame:
    """One count in 100 is an outlier, and x1 needs a control, so that there are several fits."""
    rng = np.random.default_rng(SEED)
    table = pd.DataFrame(rng.normal(size=(rows, quantities))).add_prefix("x")
    table["x1"] += table["x0"] ** 2
    for number in range(factors):
        table[f"f{number}"] = rng.choice([f"level {k}" for k in range(20)], rows)
    y = rng.poisson(np.exp(1 + 0.4 * table["x0"]))
    y[::100] = 90
    return table.assign(y=y)


def _measure(shape: tuple[int, int, int]) -> dict[str, object]:
    analyse(_table(100, 3, 0), "y")
    table, (rows, quantities, factors) = _table(*shape), shape
    before, began = _megabytes("VmRSS"), time.perf_counter()
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    analyse(table, "y")
    size = 8 * rows * (quantities + 19 * factors + 1) / 1e6
    return {
        "rows": f"{rows:,}",
        "quantities": quantities,
        "factors": factors,
        "table with dummies, MB": round(size),
        "target, MB": round(10 * size + 400),
        "peak, MB": round(_megabytes("VmHWM") - before),
        "seconds": round(time.perf_counter() - began),
    }


def measure() -> dict[str, pd.DataFrame]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(_measure, SHAPES, chunksize=1)
    return {
        "The memory that the analysis takes beside the table, each in a new process.": pd.DataFrame(
            rows
        )
    }


if __name__ == "__main__":
    publish("analysis_memory", measure)
