"""A user's two studies in Python. `python own_archive.py` runs them, and archives them here."""

import functools
from pathlib import Path

import numpy as np
import own_trial
import pandas as pd
from sklearn.linear_model import Ridge

import pmt
from pmt.simulation import Study, TableDesign, prediction_error

SHRINKAGE = 0.9


@functools.cache
def prior():
    return float(Path("prior.txt").read_text())


def shrunk(data):
    return {"term": "treated", "estimate": SHRINKAGE * data[:, 1].mean() + 0.1 * prior()}


if __name__ == "__main__":
    Path("prior.txt").write_text("0.3")
    estimators = {"t": own_trial.t_intervals, "shrunk": shrunk}
    truth = {"control": 0, "treated": "shift"}
    study = Study(own_trial.draw, {"n": 6, "shift": [0, 1]}, estimators, truth=truth, reps=4)
    study.run().archive("python_general.zip", files=["prior.txt"])

    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["dose", "age"])
    table.round(2).to_csv("table.csv", index=False)
    design = TableDesign(Path("table.csv"), {"dose": 0.5}, intercept=1)
    estimators = {"ml": pmt.MLRegressor(None), "ridge": Ridge(np.float64(2))}
    measures = {"error": prediction_error, "first": lambda fit: fit.estimate[1]}
    study = Study(design, {"n": 40}, estimators, measures=measures, reps=3, name="table")
    study.run().archive("python_regression.zip")
