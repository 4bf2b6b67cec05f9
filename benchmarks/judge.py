"""The default estimators on real tables, beside cv.glmnet.

COUNTS names the folder counts/, beside which lie judge/ and wide/.
Names of tables as arguments choose only those.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import pmt
from benchmarks import real_tables
from benchmarks.common import publish
from pmt.arrays import FloatArray, IntArray

FOLDER = real_tables.FOLDER.parent
FAMILIES = {
    "count": pmt.Poisson(),
    "binomial": pmt.Binomial(),
    "gaussian": pmt.Gaussian(),
    "gamma": pmt.Gamma(1),
}
WIDE = {
    **dict.fromkeys(["mouse_gut", "forest_plots", "review_words"], "count"),
    **dict.fromkeys(["college_applications", "boat_trips"], "count"),
    "spam": "binomial",
    "salaries": "gaussian",
}
# yarn is all but free of noise, and MedExp's largest values are real: each would decide a mean.
APART = ("yarn", "MedExp")
GLMNET = """
suppressMessages(library(glmnet))
d <- read.csv("table.csv"); X <- as.matrix(d[-(1:3)])
family <- switch("{}", count = "poisson", gamma = Gamma("log"), "{}")
for (alpha in c(1, 0)) for (k in sort(unique(d$fold))) {{
  set.seed(1); own <- d$fold != k
  seconds <- system.time(m <- cv.glmnet(X[own, ], d$y[own], offset = d$offset[own], alpha = alpha,
                                        family = family))[["elapsed"]]
  cat(format(c(seconds, as.numeric(coef(m, s = "lambda.min"))), digits = 15), "\\n")
}}
"""


class Table(NamedTuple):
    name: str
    source: str
    family: str
    X: pd.DataFrame
    y: FloatArray
    offset: FloatArray
    folds: IntArray


def tables() -> Iterator[Table]:
    for name, family in pd.read_csv(FOLDER / "judge/index.csv")[["table", "family"]].to_numpy():
        frame = pd.read_csv(FOLDER / "judge" / f"{name}.csv.gz")
        y, folds = frame.pop("y").to_numpy(float), frame.pop("fold").to_numpy()
        yield Table(name, "judge", family, frame, y, np.zeros(len(y)), folds)
    for name, family in WIDE.items():
        frame = pd.read_csv(FOLDER / "wide" / f"{name}.csv.gz")
        y, offset = (frame.pop(column).to_numpy(float) for column in ("y", "offset"))
        yield Table(name, "wide", family, frame, y, offset, np.arange(len(y)) % 3)
    for name in real_tables.TABLES:
        frame, y, offset = real_tables.load(name)
        yield Table(name, "counts", "count", frame, y, offset, np.arange(len(y)) % 5)


def loss(table: Table, means: FloatArray) -> float:
    """Return the mean squared error or deviance; for counts, Poisson's."""
    family = FAMILIES[table.family]
    means = np.clip(means, 1e-12, 1 - 1e-12) if table.family == "binomial" else means
    return float(family.deviance(table.y, family.link(means)).mean())


def glmnet(table: Table) -> dict[str, float]:
    """Return the held-out loss of the lasso and the ridge at lambda.min, and the lasso's time."""
    dummies = pd.get_dummies(table.X, drop_first=True).astype(float)
    first = pd.DataFrame({"y": table.y, "offset": table.offset, "fold": table.folds})
    with tempfile.TemporaryDirectory() as folder:
        pd.concat([first, dummies], axis=1).to_csv(Path(folder) / "table.csv", index=False)
        command = ["Rscript", "-e", GLMNET.format(table.family, table.family)]
        output = subprocess.check_output(command, cwd=folder, stderr=subprocess.DEVNULL)
    fits, found = np.array(output.split(), float).reshape(2, -1, dummies.shape[1] + 2), {}
    for name, by_fold in zip(("lasso", "ridge"), fits, strict=True):
        beta = by_fold[table.folds, 1:]
        eta = beta[:, 0] + (beta[:, 1:] * dummies.to_numpy()).sum(axis=1) + table.offset
        found[name] = loss(table, FAMILIES[table.family].mean(eta))
    return found | {"seconds": fits[0, :, 0].sum()}


def ours(table: Table) -> dict[str, float]:
    """Return the held-out loss, total and coverage of the default estimator, and its time."""
    means, is_covered, seconds = np.zeros(len(table.y)), np.zeros(len(table.y)), 0.0
    default = {"count": pmt.RobustCountRegressor(), "binomial": pmt.RobustClassifier()}
    model = default.get(table.family, pmt.RobustRegressor(family=table.family))
    X = table.X.astype(dict.fromkeys(table.X.select_dtypes(exclude="number"), "category"))
    for fold in np.unique(table.folds):
        new, began = table.folds == fold, time.perf_counter()
        model.fit(X[~new], table.y[~new], offset=table.offset[~new])
        seconds += time.perf_counter() - began
        intervals = model.predict_interval(X[new], offset=table.offset[new])
        means[new] = intervals["mean"]
        low, high = intervals["response_lower"], intervals["response_upper"]
        is_covered[new] = (low <= table.y[new]) & (table.y[new] <= high)
    total = means.sum() / table.y.sum()
    return {
        "loss": loss(table, means),
        "total": total,
        "covered": is_covered.mean(),
        "seconds": seconds,
    }


def compare(table: Table) -> dict[str, object]:
    found, rival = ours(table), glmnet(table)
    return {
        "table": table.name,
        "folder": table.source,
        "family": table.family,
        "shape": f"{len(table.y)} x {table.X.shape[1]}",
        "loss": found["loss"] / rival["lasso"],
        "ridge's loss": rival["ridge"] / rival["lasso"],
        "total": found["total"],
        "% covered": 100 * found["covered"],
        "time": found["seconds"] / rival["seconds"],
    }


def measure() -> dict[str, pd.DataFrame]:
    chosen = (table for table in tables() if table.name in sys.argv[1:] or not sys.argv[1:])
    rows = pd.DataFrame(map(compare, chosen))
    logs = np.log(rows.set_index("folder")[["loss", "ridge's loss", "time"]])
    logs = logs[~rows["table"].isin(APART).to_numpy()]
    means = np.exp(
        pd.concat([logs.groupby("folder", sort=False).mean(), logs.mean().to_frame("all").T])
    )
    return {
        "Held-out squared error or deviance, and the time of a fit, over those of cv.glmnet's "
        "lasso at lambda.min with its default ten folds. `total` is the predicted over the actual "
        "one, and `covered` the share of responses inside their 95% interval.": rows,
        f"Geometric means, without {' and '.join(APART)}.": means.reset_index(names="folder"),
    }


if __name__ == "__main__":
    if (FOLDER / "judge").is_dir():
        publish("judge", measure)
    else:
        print("Skipping judge: COUNTS names no folder with judge/ beside it.")
