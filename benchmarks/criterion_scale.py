"""Is the criterion on the scale of a deviance at every mean, and are the warnings right?"""

import warnings

import numpy as np
import pandas as pd

import pmt
from benchmarks.common import SEED, publish
from pmt.arrays import FloatArray

MEANS = (0.01, 0.05, 0.2, 0.5, 1, 3, 30, 1000)
REPS, NULL_COLUMNS, WARNING_REPS = 100, 3, 100


def null_gain(kind: type[pmt.MTRegressor], mean: float, rng: np.random.Generator) -> float:
    """Return the criterion's gain for each useless column, before its price."""
    n = int(max(1000, 300 / mean))
    X = rng.normal(size=(n, 1 + NULL_COLUMNS))
    y = rng.poisson(mean * np.exp(0.4 * X[:, 0] - 0.08))
    factors = np.append(0, np.ones(NULL_COLUMNS))
    path = kind(alpha=[1e6, 0], penalty_factor=factors, criterion="aic").fit(X, y).path_
    return -np.diff(path.criterion - 2 * path.df)[0] / NULL_COLUMNS


def found_and_seen(mean: float, rng: np.random.Generator) -> FloatArray:
    """Count the columns with |z| > 5 under unpenalized MT, and those that the lasso keeps."""
    n = int(max(500, 500 / mean))
    X = rng.normal(size=(n, 6))
    slopes = np.array([6, -7, 10, 0, 0, 0]) / np.sqrt(n * mean)
    y = rng.poisson(mean * np.exp(X @ slopes))
    seen = pmt.MTRegressor(None, family="poisson").fit(X, y).summary()["z"].abs().to_numpy()[1:] > 5
    return np.array(
        [(pmt.MTRegressor(family="poisson").fit(X, y).coef_[seen] != 0).sum(), seen.sum()]
    )


def warns(mean: float, case: str, rng: np.random.Generator) -> bool:
    X = rng.normal(size=(1000, 4))
    mu = mean * np.exp(0.4 * X[:, 0])
    kind, _, value = case.partition(" ")
    if kind == "size":
        mu = rng.gamma(float(value), mu / float(value))
    elif kind == "times":
        mu = mu * np.where(rng.random(len(mu)) < 0.1, float(value), 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        pmt.MTRegressor(family="poisson").fit(X, rng.poisson(mu))
    return any("responses are overdispersed" in str(warning.message) for warning in caught)


def measure() -> dict[str, pd.DataFrame]:
    rng, gains, alarms = np.random.default_rng(SEED), [], []
    kinds = {"MT": pmt.MTRegressor, "RQL": pmt.RQLRegressor, "LST": pmt.LSTRegressor}
    for mean in MEANS:
        row: dict[str, object] = {"mean": mean}
        for name, kind in kinds.items():
            row[name] = np.mean([null_gain(kind, mean, rng) for _ in range(REPS)])
        found, seen = sum(found_and_seen(mean, rng) for _ in range(REPS))
        gains.append(row | {"found": f"{found} of {seen}"})
    cases = ("clean", "times 0", "times 5", "times 20", "size 0.8", "size 2", "size 5")
    for mean in (0.3, 1.5, 5, 100):
        counts = {case: sum(warns(mean, case, rng) for _ in range(WARNING_REPS)) for case in cases}
        alarms.append({"mean": mean} | counts)
    return {
        f"The criterion's gain from a useless column, over {REPS * NULL_COLUMNS} of them; and "
        "how many of the columns with |z| > 5 under unpenalized MT the lasso "
        "finds.": pd.DataFrame(gains),
        f"Overdispersion warnings in {WARNING_REPS} samples of 1000 rows. 'Times' multiplies the "
        "mean of 10% of Poisson counts; 'size' is a negative binomial.": (pd.DataFrame(alarms)),
    }


if __name__ == "__main__":
    publish("criterion_scale", measure)
