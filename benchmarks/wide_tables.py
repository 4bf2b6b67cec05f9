"""RobustRegressor against cv.glmnet on real tables with many columns. WIDE names their folder."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import pmt
from benchmarks.common import publish

FOLDER = Path(os.environ.get("WIDE") or "wide")
TABLES = {
    "mouse_gut": "poisson",
    "forest_plots": "poisson",
    "review_words": "poisson",
    "college_applications": "poisson",
    "boat_trips": "poisson",
    "spam": "binomial",
    "salaries": "gaussian",
}
YARDSTICKS = {"poisson": pmt.Poisson(), "binomial": pmt.Binomial(), "gaussian": pmt.Gaussian()}
FOLDS = 3
GLMNET = """
suppressMessages(library(glmnet)); set.seed(1)
d <- read.csv("train.csv")
X <- as.matrix(d[-(1:2)])
m <- cv.glmnet(X, d$y, offset = d$offset, family = "{}", nfolds = 5, nlambda = 40)
writeLines(format(as.numeric(coef(m, s = "lambda.min")), digits = 15))
"""


def glmnet(train: pd.DataFrame, family: str) -> np.ndarray:
    """Return the intercept and slopes of cv.glmnet."""
    with tempfile.TemporaryDirectory() as folder:
        train.to_csv(Path(folder) / "train.csv", index=False)
        command = ["Rscript", "-e", GLMNET.format(family)]
        return np.array(subprocess.check_output(command, cwd=folder).split(), float)


def fold(table: pd.DataFrame, family: str, number: int) -> dict[str, float]:
    """Hold out every third row."""
    is_new = np.arange(len(table)) % FOLDS == number
    train, new = table[~is_new], table[is_new]
    model = (
        pmt.RobustCountRegressor() if family == "poisson" else pmt.RobustRegressor(family=family)
    )
    model.fit(train.iloc[:, 2:], train["y"], offset=train["offset"])

    def deviance(beta: np.ndarray) -> float:
        eta = beta[0] + new.iloc[:, 2:].to_numpy() @ beta[1:] + new["offset"].to_numpy()
        return float(YARDSTICKS[family].deviance(new["y"].to_numpy(float), eta).mean())

    return {
        "ours": deviance(np.append(model.intercept_, model.coef_)),
        "cv.glmnet": deviance(glmnet(train, family)),
        "terms": np.count_nonzero(model.coef_),
        "% set aside": 100 * len(model.set_aside_) / len(train),
        "most % in clusters": 100
        * (model.set_aside_["reason"] == "leverage cluster").sum()
        / len(train),
    }


def measure() -> dict[str, pd.DataFrame]:
    rows = []
    for name, family in TABLES.items():
        table = pd.read_csv(FOLDER / f"{name}.csv.gz")
        folds = pd.DataFrame([fold(table, family, number) for number in range(FOLDS)])
        means = folds.mean().to_dict() | {"most % in clusters": folds["most % in clusters"].max()}
        shape = {"table": name, "family": family, "shape": f"{len(table)} x {table.shape[1] - 2}"}
        rows.append(shape | {"ratio": means["ours"] / means["cv.glmnet"]} | means)
    return {
        "The mean held-out deviance over three folds, and what our fits hold.": pd.DataFrame(rows)
    }


if __name__ == "__main__":
    if FOLDER.is_dir():
        publish("wide_tables", measure)
    else:
        print("Skipping wide_tables: WIDE does not name the folder of its tables.")
