"""The lottery of one family, and the sample of its fits that can be verified."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.beyond.lottery import designs
from pmt.simulation.study import Study

KEYS, VALUES = ["family", "estimator", "rep"], ["loss"]
VERIFIED_REPS, VERIFIED = 10, ["mt", "lasso"]  # the rivals that need nothing installed


def study_of(family: str, estimators: Mapping[str, Any], reps: int, seed: int, out: Path) -> Study:
    """Return a study in which each replication has a design of its own."""
    grid, name = {"family": [family]}, f"lottery_{family}"
    return Study(designs.draw, grid, estimators, reps=reps, seed=seed, name=name, out=out)


def first_fits(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the losses of our own estimators in the first replications."""
    is_ours = rows["estimator"].isin(["ours", *VERIFIED])
    return rows.loc[is_ours & (rows["rep"] < VERIFIED_REPS), [*KEYS, *VALUES]]
