"""A user's general study. `python own_trial.py OUT` runs it, and writes its tables to OUT."""

import sys
from pathlib import Path

from pmt.simulation import Study


def draw(rng, n, shift, arms="both"):
    return rng.normal([0, shift], 1, (n, 2))


def t_intervals(data):
    errors = data.std(axis=0, ddof=1) / len(data) ** 0.5
    columns = {"estimate": data.mean(axis=0), "std_error": errors, "df": len(data) - 1}
    return {"term": ["control", "treated"]} | columns


def extremes(data):
    if (treated := data[:, 1])[0] > 1.5:
        raise ValueError("too large")
    limits = {"lower": treated.min(), "upper": treated.max(), "rows": len(data)}
    return {"term": "treated", "estimate": treated[0]} | limits


if __name__ == "__main__":
    out = Path(sys.argv[1])
    grid = {"n": [5, 9], "shift": [0, 0.5], "arms": "both"}
    estimators, truth = {"t": t_intervals, "extremes": extremes}, {"control": 0, "treated": "shift"}
    study = Study(draw, grid, estimators, truth=truth, reps=12, seed=5, out=out).run()
    for name in ("rows", "summary", "paired"):
        getattr(study, name)().to_csv(out / f"{name}.csv", index=False)
