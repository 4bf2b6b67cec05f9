"""A user's script. `python own_study.py OUT` runs it, and writes its tables to OUT."""

import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from numpy import exp

import pmt
from pmt.simulation import PoissonDesign, Study, prediction_error


@dataclass
class LostCounts:
    lost: float = 0.0

    def coefficients(self, p):
        return [2.0, 0.5] + [0.0] * (p - 1)

    def sample(self, n, p, rng):
        X = rng.normal(size=(n, p))
        return X, rng.poisson(exp(2 + 0.5 * X[:, 0])) * (rng.random(n) >= self.lost)


def moments(X, y, scale=1.0):
    return 2.0, scale * (y - y.mean()) @ X / y.sum(), [0.1] * (X.shape[1] + 1)


def largest_error(fit):
    return abs(fit.estimate - fit.truth).max()


if __name__ == "__main__":
    out = Path(sys.argv[1])
    estimators = {"ml": pmt.MLRegressor(None), "moments": partial(moments, scale=0.9)}
    measures = {"largest": largest_error, "deviance": prediction_error}
    grid = {"n": [40, 80], "p": 3, "lost": [0, 0.2]}
    study = Study(LostCounts, grid, estimators, measures=measures, reps=3, seed=5, out=out).run()
    for name in ("rows", "summary", "estimates", "paired"):
        getattr(study, name)().to_csv(out / f"{name}.csv", index=False)
    shipped = {
        "mt": pmt.MTRegressor(relax=True),
        "nb": pmt.MLRegressor(family=pmt.NegativeBinomial(2)),
    }
    design = PoissonDesign({"x1": 0.5}, 1.0, nb_size=2)
    Study(design, {"n": 40, "p": 3}, shipped, reps=2, seed=5, name="shipped", out=out).run()
