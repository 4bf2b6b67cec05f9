"""Does RobustCountRegressor keep real signal: extra zeros, small samples, two dispersions?"""

import functools
import itertools
import tempfile
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import pmt
from benchmarks.common import SEED, publish
from pmt.arrays import FloatArray
from pmt.simulation import Study

REPS, CLEAN_REPS, ROWS = 40, 200, 400


class Sample(NamedTuple):
    X: FloatArray
    clean: FloatArray
    dirty: FloatArray
    truth: FloatArray
    is_poisson: bool
    zeros_differ: bool


def inflated(
    rng: np.random.Generator, size: float | None, mean: float, zeros: list[float]
) -> Sample:
    """Two arms and three quantities. 5% of the dirty counts have 10 to 30 times their mean."""
    X = np.column_stack([arm := rng.integers(2, size=ROWS), rng.normal(size=(ROWS, 3))])
    mu, kept = mean * np.exp(0.3 * arm + 0.3 * X[:, 1]), 1 - np.array(zeros)
    y = rng.poisson(mu * (rng.gamma(size, 1 / size, ROWS) if size else 1)) * (
        rng.random(ROWS) < kept[arm]
    )
    dirty = np.where(rng.random(ROWS) < 0.05, rng.poisson(mu * rng.uniform(10, 30, ROWS)), y)
    truth = np.array([np.log(mean * kept[0]), 0.3 + np.log(kept[1] / kept[0]), 0.3, 0, 0])
    return Sample(X, y, dirty, truth, size is None, zeros[0] != zeros[1])


def true_model(sample: Sample) -> float:
    """Maximum likelihood in the true family, on the clean counts, by a general optimiser."""
    X, y = sample.X, sample.clean

    def minus_log_likelihood(theta: FloatArray) -> float:
        psi = special.expit(theta[5] + theta[6] * X[:, 0] * sample.zeros_differ)
        mu, size = np.exp(theta[0] + X @ theta[1:5]) / (1 - psi), np.exp(theta[7])
        count = (
            stats.poisson.pmf(y, mu)
            if sample.is_poisson
            else stats.nbinom.pmf(y, size, size / (size + mu))
        )
        return -np.log((y == 0) * psi + (1 - psi) * count + 1e-300).sum()

    found = optimize.minimize(minus_log_likelihood, np.append(sample.truth, [-1, 0, 1]))
    return float(np.sum((found.x[:5] - sample.truth) ** 2))


def ours(sample: Sample, counts: str) -> float:
    with warnings.catch_warnings(action="ignore"):
        model = pmt.RobustCountRegressor(None).fit(sample.X, getattr(sample, counts))
    return float(np.sum((np.append(model.intercept_, model.coef_) - sample.truth) ** 2))


def clean(
    rng: np.random.Generator, n: int, p: int, size: list[float]
) -> tuple[FloatArray, FloatArray]:
    X = np.column_stack([arm := rng.integers(2, size=n), rng.normal(size=(n, p - 1))])
    sizes = np.array(size)[arm % len(size)]
    return X, rng.poisson(np.exp(2 + 0.3 * arm + 0.5 * X[:, 1]) * rng.gamma(sizes, 1 / sizes))


def percent_set_aside(data: tuple[FloatArray, FloatArray], penalty: str | None) -> float:
    return 100 * len(pmt.RobustCountRegressor(penalty).fit(*data).set_aside_) / len(data[1])


def measure() -> dict[str, pd.DataFrame]:
    grid = {"size": [None, 2], "mean": [4, 20], "zeros": [[0.1, 0.1], [0.05, 0.55], [0.7, 0.7]]}
    fits = {counts: functools.partial(ours, counts=counts) for counts in ("clean", "dirty")}
    shapes = itertools.product([(30, 5), (60, 15), (100, 5)], [[1], [5]])
    cells = [{"n": n, "p": p, "size": size} for (n, p), size in [*shapes, ((400, 5), [0.7, 20])]]
    shares = {
        name: functools.partial(percent_set_aside, penalty=penalty)
        for name, penalty in {"selected": "lasso", "all columns": None}.items()
    }
    with tempfile.TemporaryDirectory() as out:
        errors = (
            Study(inflated, grid, fits | {"ML": true_model}, reps=REPS, seed=SEED, out=out)
            .run("all")
            .summary()
        )
        aside = (
            Study(clean, cells, shares, reps=CLEAN_REPS, seed=SEED, out=out).run("all").summary()
        )
    errors["size"] = errors["size"].astype(object).fillna("Poisson")
    errors = errors.astype({"size": str}).pivot(
        index=["size", "design_mean", "zeros"], columns="estimator", values="mean"
    )
    ratios = errors[list(fits)].div(errors["ML"], axis=0).rename_axis(index={"design_mean": "mean"})
    aside = aside.pivot(index=["n", "p", "size"], columns="estimator", values="mean")
    return {
        "The MSE of the unpenalized fit over that of the true model's ML on the clean counts; "
        f"{ROWS} rows, {REPS} replications. `zeros` holds the chance of an extra zero in each arm. "
        "'Dirty' has 5% of counts at 10 to 30 times their mean.": ratios.reset_index(),
        "The percentage of rows that are set aside in clean negative binomial samples, in "
        f"{CLEAN_REPS} replications. Two sizes are those of two arms.": aside.reset_index(),
    }


if __name__ == "__main__":
    publish("zeros", measure)
