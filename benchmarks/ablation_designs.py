"""The families of designs on which RobustCountRegressor's stages are judged."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

import pmt
from benchmarks import real_tables
from experiments import catalogue, cli
from pmt._runtime.targets import Record
from pmt.arrays import FloatArray
from pmt.fitting.objective.families import Family, NegativeBinomial, Poisson
from pmt.simulation import PoissonDesign


class Sample(NamedTuple):
    """`loss` takes a fit's intercept and slopes. The oracle knows the model and the clean rows."""

    X: FloatArray
    y: FloatArray
    offset: FloatArray | None
    loss: "functools.partial[float]"
    oracle: FloatArray
    zeros: str = "data"


def _cells(family: str, settings: list[str], keep: int = 1) -> list[Record]:
    """Return every `keep`-th cell of these settings."""
    found = []
    for name in settings:
        grid = catalogue.load("setting", name, [cli.CONF]).grid
        pairs = sorted({(e, y0 * (e > 0)) for e in grid["epsilon"] for y0 in grid["y0"]})
        found += itertools.product([name], grid["n"], grid["p"], pairs)
    return [{"family": family, "case": [s, n, p, *pair]} for s, n, p, pair in found[::keep]]


def cells() -> list[Record]:
    """Return the grid."""
    unseen = ["mixed", "weak", "correlated", "low_counts", "fifteen"]
    found = _cells("AVY", ["AVY", "AVY2"], 7) + _cells("AMR", ["AMR"], 4)
    found += _cells("many effects", [f"unseen_{name}" for name in unseen])
    found += _cells("clouds", ["leverage_cloud", "leverage_oblique", "leverage_inactive"])
    found += _cells("dispersed", [f"dispersion_{name}" for name in (10, 2, 1, "half", "rare")], 2)
    found += _cells("dispersed", [f"dispersion_{name}" for name in (10, 2, 1)])[1::4]
    for how, size, n in itertools.product(CORRUPTIONS, (None, 3), (100, 400)):
        found.append({"family": "other outliers", "case": [how, size, n]})
    for share, size, dirty in itertools.product((0.1, 0.4, 0.7), (None, 3), (0, 0.05)):
        found.append({"family": "extra zeros", "case": [share, size, dirty]})
    for sizes, dirty in itertools.product(([0.7, 20], [2, 1000]), (0, 0.05)):
        found.append({"family": "two dispersions", "case": [sizes, dirty]})
    tables = real_tables.TABLES if real_tables.FOLDER.is_dir() else ()
    return found + [{"family": "real tables", "case": [name]} for name in tables]


CORRUPTIONS = {
    "multiples": lambda y, mean, rng: rng.poisson(mean * np.exp(rng.uniform(1, 5, len(y)))),
    "shifts": lambda y, mean, rng: y + 30,
    "codes": lambda y, mean, rng: rng.choice([99, 999], len(y)),
    "swaps": lambda y, mean, rng: rng.permutation(y),
}


def _squared_error(truth: FloatArray, beta: FloatArray) -> float:
    return float(np.sum((beta - truth) ** 2))


def _simulated(
    X: FloatArray,
    y: FloatArray,
    truth: FloatArray,
    clean: tuple[FloatArray, FloatArray],
    family: Family,
) -> Sample:
    active, oracle = np.flatnonzero(truth[1:]), np.zeros(len(truth))
    model = pmt.MLRegressor(None, family=family).fit(clean[0][:, active], clean[1])
    oracle[0], oracle[1 + active] = model.intercept_, model.coef_
    return Sample(X, y, None, functools.partial(_squared_error, truth), oracle)


@functools.cache
def _design(name: str) -> PoissonDesign:
    return catalogue.load("setting", name, [cli.CONF]).build()


@functools.cache
def _table(name: str) -> tuple[FloatArray, FloatArray, FloatArray, Family]:
    frame, y, offset = real_tables.load(name)
    whole = pmt.MLRegressor(None, family="negative_binomial").fit(frame, y, offset=offset)
    return frame.to_numpy(), y, offset, whole.family_


def _deviance(
    family: Family, X: FloatArray, y: FloatArray, offset: FloatArray, beta: FloatArray
) -> float:
    return float(family.deviance(y, beta[0] + X @ beta[1:] + offset).mean())


def _held_out(rng: np.random.Generator, name: str) -> Sample:
    X, y, offset, family = _table(name)
    test = rng.random(len(y)) < 0.2
    model = pmt.MLRegressor(None, family=family).fit(X[~test], y[~test], offset=offset[~test])
    loss = functools.partial(_deviance, family, X[test], y[test], offset[test])
    return Sample(X[~test], y[~test], offset[~test], loss, np.append(model.intercept_, model.coef_))


def draw(rng: np.random.Generator, family: str, case: list) -> Sample:
    """Return one sample of a cell."""
    if family == "real tables":
        return _held_out(rng, *case)
    if len(case) == 5:
        design, (n, p, epsilon, y0) = _design(case[0]), case[1:]
        clean = design.sample(n, p, rng)
        X, y = design.contaminate(*clean, epsilon, y0, rng) if epsilon else clean
        sample = _simulated(X, y, design.coefficients(p), clean, design.family)
        return sample._replace(zeros="errors")  # as these designs define them
    n = case[2] if family == "other outliers" else 400
    X, truth = rng.normal(size=(n, 12)), np.append([2.0, 0.5, 0.5, -0.3], np.zeros(9))
    X[:, 0] = arm = rng.integers(2, size=n)
    mean = np.exp(truth[0] + X @ truth[1:])
    if family == "two dispersions":
        size, dirty, how = np.array(case[0])[arm], case[1], "multiples"
        clean, known = rng.poisson(mean * rng.gamma(size, 1 / size)), NegativeBinomial(2)
    else:
        known = Poisson() if case[1] is None else NegativeBinomial(case[1])
        how, dirty = (case[0], 0.1) if family == "other outliers" else ("multiples", case[2])
        chance = 0 if family == "other outliers" else case[0] * (0.75 + 0.5 * arm)
        clean = known.sample(np.log(mean / (1 - chance)), rng) * (rng.random(n) >= chance)
    y = np.where(rng.random(n) < dirty, CORRUPTIONS[how](clean, mean, rng), clean)
    return _simulated(X, y.astype(float), truth, (X, clean), known)


def over_oracle(summary: pd.DataFrame) -> pd.DataFrame:
    """Return each variant's mean loss over the oracle's, with a row for each cell."""
    losses = summary.pivot(index=["family", "case"], columns="estimator", values="mean")
    return (
        losses[summary["estimator"].unique()].div(losses["oracle"], axis=0).drop(columns="oracle")
    )
