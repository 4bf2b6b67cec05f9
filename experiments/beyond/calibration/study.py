"""The study of one kind of table, and the sample of its fits that can be verified."""

from pathlib import Path

import pandas as pd

from experiments.beyond.calibration import methods, tables
from pmt.simulation.study import Study

KEYS = ["kind", "outliers", "estimator", "term", "rep"]
VALUES = ["least_useless_p", "moderate_p", "coverage_share"]
VERIFIED_REPS = 3


def study_of(kind: str, reps: int, seed: int, out: Path) -> Study:
    """Return the study of `analyse` and of maximum likelihood, with outliers and without."""
    estimators = {"analyse": methods.ours, "ml": methods.maximum_likelihood}
    if kind in tables.WIDE:
        del estimators["ml"]
    grid = {"kind": [kind], "outliers": [0, tables.OUTLIERS]}
    return Study(
        tables.draw, grid, estimators, reps=reps, seed=seed, name=f"calibration_{kind}", out=out
    )


def first_fits(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the outputs of the first replications."""
    first = rows[rows["rep"] < VERIFIED_REPS].reindex(columns=[*KEYS, *VALUES])
    return first.assign(term=first["term"].fillna("none"))
