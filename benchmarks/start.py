"""Does the robust start find an objective as low as a start at the true coefficients?"""

import itertools

import numpy as np
import pandas as pd
from sklearn.base import clone

import pmt
from benchmarks.common import SEED, draw, estimator, publish
from benchmarks.layouts import factor_sample, loses_a_level

REPS, SLACK = 40, 1e-3
FACTOR_REPS = 100
FACTOR_CELLS = [
    (layout, levels, rows)
    for layout in ("one-way", "near 400", "two-way", "with numbers")
    for levels, rows in ((5, 20), (20, 10), (50, 10))
] + [("wide", 5, 20), ("wide", 20, 10)]
CELLS = [
    *itertools.product(["AVY", "AVY2"], [100, 400], [10, 50], [0.1], [0, 50, 400]),
    *itertools.product(["AMR"], [50, 100], [100, 1600], [0.1], [0, 10, 100]),
    ("AVY", 100, 50, 0.15, 400),
    ("AVY", 1000, 50, 0.15, 200),
    ("AMR", 200, 400, 0.15, 5),
    ("AMR", 50, 400, 0.15, 100),
    ("AMR", 100, 400, 0.05, 10),
    ("AMR", 50, 1600, 0.0, 0),
]


def one_sample(cell: tuple[str, int, int, float, float], rep: int) -> dict[str, bool]:
    X, y, truth = draw(*cell, rep)
    outcomes = {}
    for name in ("lasso", "ridge"):
        tuned = estimator(f"mt_{name}").fit(X, y)
        fixed = clone(tuned).set_params(alpha=tuned.alpha_)
        bar = fixed.set_params(init=truth).fit(X, y).objective_ + SLACK
        outcomes[name] = tuned.objective_ <= bar
        if name == "lasso":
            outcomes["lasso, no start"] = (
                fixed.set_params(init="intercept").fit(X, y).objective_ <= bar
            )
            ml = estimator("ml_lasso").fit(X, y)
            fixed.set_params(init=np.append(ml.intercept_, ml.coef_)).fit(X, y)
            outcomes["lasso, against ML's start"] = tuned.objective_ <= fixed.objective_ + SLACK
    return outcomes


def lost_levels(layout: str, levels: int, rows: int, epsilon: float) -> dict[str, object]:
    models = {
        "lasso": pmt.MTRegressor(),
        "relaxed": pmt.MTRegressor(relax=True),
        "unpenalized": pmt.MTRegressor(None),
    }
    if layout == "wide":
        del models["unpenalized"]
    lost = dict.fromkeys(models, 0.0)
    for rep in range(FACTOR_REPS):
        rng, shared = np.random.default_rng([SEED, rep]), pmt.SharedWork()
        X, y, mean, factors = factor_sample(layout, levels, rows, epsilon, rng)
        for name, model in models.items():
            fitted = model.fit(X, y, shared=shared).predict(X)
            lost[name] += loses_a_level(fitted, mean, model.robust_weights_, factors)
    shares = {name: 100 * count / FACTOR_REPS for name, count in lost.items()}
    return {"layout": layout, "levels": levels, "rows each": rows, "epsilon": epsilon} | shares


def measure() -> dict[str, pd.DataFrame]:
    shares = pd.DataFrame(
        100 * pd.DataFrame(one_sample(cell, rep) for rep in range(REPS)).mean() for cell in CELLS
    )
    cells = pd.DataFrame(CELLS, columns=["setting", "n", "p", "epsilon", "y0"])
    return {
        f"Percent of samples in which tuned MT's objective is at most {SLACK} above that of a fit "
        "started at the truth, at the chosen strength. 'No start' is "
        "`init='intercept'`. 'Against ML's start' takes the ML lasso fit in place of the "
        "truth.": shares.mean().to_frame().T,
        f"By cell, {REPS} samples each.": cells.join(shares),
        f"Factors with means from 5 to 10,000: percent of {FACTOR_REPS} samples in which a level "
        "is rejected and off by a factor of two. 'Wide' adds twice as many "
        "columns of noise as there are rows.": pd.DataFrame(
            lost_levels(*cell, epsilon) for cell in FACTOR_CELLS for epsilon in (0.0, 0.1)
        ).fillna(""),
    }


if __name__ == "__main__":
    publish("start", measure)
