"""Samples, timing and output for the benchmarks."""

import functools
import platform
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from threadpoolctl import threadpool_limits

import pmt
from experiments import catalogue, cli
from pmt.arrays import FloatArray
from pmt.simulation.regression.designs import generator

OUT = Path("results/benchmarks")
SEED = 7


@functools.cache
def _template(kind: str, name: str) -> Any:
    return catalogue.load(kind, name, [cli.CONF]).build()


def draw(
    setting: str, n: int, p: int, epsilon: float, y0: float, rep: int
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return X, y and the true coefficients of one sample."""
    design = _template("setting", setting)
    X, y = design.sample(n, p, generator(SEED, setting, n, p, rep, 0))
    if epsilon:
        X, y = design.contaminate(X, y, epsilon, y0, generator(SEED, setting, n, p, rep, 1))
    return X, y, design.coefficients(p)


def estimator(name: str) -> Any:
    """Return one of the study's estimators."""
    return clone(_template("estimator", name))


def squared_error(model: Any, truth: FloatArray) -> float:
    """Return the study's measure of error."""
    return float(np.sum((np.append(model.intercept_, model.coef_) - truth) ** 2))


def seconds(call: Callable[..., object], *arguments: Any, repeats: int = 3) -> float:
    """Return the median wall time of `call`, after one call to warm up."""
    call(*arguments)
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call(*arguments)
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.machine()


def publish(name: str, measure: Callable[[], dict[str, pd.DataFrame]]) -> None:
    """Run a benchmark on one thread; print its tables, and write them to results/benchmarks."""
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        pmt.MTRegressor().fit([[0], [1], [2]], [1, 2, 3])
        tables = measure()
    lines = [f"# `python -m benchmarks.{name}`", ""]
    lines += [f"{_processor()}, Python {platform.python_version()}, one thread unless stated."]
    for caption, table in tables.items():
        cells = table.map(lambda v: f"{float(f'{v:.3g}'):g}" if isinstance(v, float) else str(v))
        rows = [list(table), ["---"] * table.shape[1], *cells.to_numpy()]
        lines += ["", caption, "", *(f"| {' | '.join(row)} |" for row in rows)]
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / f"{name}.md").write_text("\n".join(lines) + "\n")
    print(*lines, "", sep="\n", flush=True)
