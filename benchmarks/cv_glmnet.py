"""Does our cross-validated ML stand for `cv.glmnet`? Both are fitted to the same samples."""

import tempfile
from pathlib import Path

import pandas as pd

import pmt
from benchmarks.common import SEED, publish
from experiments import catalogue, cli
from pmt._runtime.targets import Record
from pmt.simulation import RFunction, Study

REPS = 60
CELLS = [("AVY", 100, 10), ("AVY2", 400, 50), ("AMR", 100, 100), ("AMR", 50, 400)]
FITS: dict[str, tuple[str, Record]] = {
    "lasso": ("lasso", {"alpha": 1}),
    "ridge": ("ridge", {"alpha": 0}),
    "ridge, glmnet's path extended": ("ridge", {"alpha": 0, "lambda.min.ratio": 1e-7}),
}


def one_cell(setting: str, n: int, p: int, fit: str, out: Path) -> dict[str, object]:
    penalty, arguments = FITS[fit]
    estimators = {
        "ours": pmt.MLRegressor(penalty, criterion="cv1se"),
        "glmnet": RFunction(function="cv_glmnet", s="lambda.1se", **arguments),
    }
    design = catalogue.load("setting", setting, [cli.CONF]).build()
    study = Study(design, {"n": [n], "p": [p]}, estimators, reps=REPS, seed=SEED, out=out)
    cells = study.run(verbose=False).summary().set_index("estimator")
    pair = study.paired().iloc[0]
    return {
        "cell": f"{setting} n={n} p={p}",
        "fit": fit,
        "our MSE": cells["mse"]["ours"],
        "cv.glmnet's": cells["mse"]["glmnet"],
        "its MCSE": cells["mse_mcse"]["glmnet"],
        "paired difference": cells["mse"]["ours"] - cells["mse"]["glmnet"],
        "MCSE of that": pair["difference_mcse"],
    }


def measure() -> dict[str, pd.DataFrame]:
    with tempfile.TemporaryDirectory() as out:
        rows = [one_cell(*cell, k, Path(out)) for cell in CELLS for k in FITS]
    caption = f"Ten folds and the one-standard-error rule, on {REPS} clean samples of each cell."
    return {caption: pd.DataFrame(rows)}


if __name__ == "__main__":
    publish("cv_glmnet", measure)
