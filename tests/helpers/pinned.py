"""Every estimator's numbers on varied samples, so that a change shows what it moves.

After raising a version in pmt/versions.py, run `python tests/helpers/pinned.py`. It prints what
moved, and records anew only the estimators whose version has risen. It also records a new sample.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import pmt
from pmt.analysis import analyse
from pmt.versions import ANALYSIS, version_of

FILE = Path(__file__).parents[1] / "estimators" / "pinned_coefficients.json"
TOLERANCE = 2e-4
ESTIMATORS = {
    "mt_lasso": pmt.MTRegressor(),
    "mt_ridge": pmt.MTRegressor("ridge"),
    "mt_mcp": pmt.MTRegressor("mcp"),
    "mt_relaxed": pmt.MTRegressor(relax=True),
    "mt_negative_binomial": pmt.MTRegressor(family="negative_binomial"),
    "ml_lasso": pmt.MLRegressor(),
    "ml_cv": pmt.MLRegressor(criterion="cv1se", cv=4),
    "ml_negative_binomial": pmt.MLRegressor(family="negative_binomial"),
    "lst_lasso": pmt.LSTRegressor(),
    "rql_lasso": pmt.RQLRegressor(),
    "robust_count": pmt.RobustCountRegressor(),
    "robust_count_unguarded": pmt.RobustCountRegressor(guard=False, family="negative_binomial"),
}
SAMPLES = {
    "poisson": {},
    "negative_binomial": {"size": 2, "outliers": 0.05},
    "factors": {"levels": 8, "outliers": 0.05},
    "offsets": {"exposed": True, "size": 5},
    "weights": {"weighted": True, "outliers": 0.1},
    "everything": {"levels": 5, "exposed": True, "weighted": True, "size": 4, "outliers": 0.03},
    "leverage": {"leverage": 0.1},
    "rare": {"n": 4000, "intercept": -2.0},
    "wide": {"n": 100, "p": 150, "outliers": 0.1},
    "tall_sparse": {"n": 12_000, "levels": 12, "outliers": 0.02, "is_sparse": True},
    "extra_zeros": {"zeros": True, "outliers": 0.03},
    "two_dispersions": {"size": 20, "second_size": 0.7, "levels": 2},
    "long_tail": {"n": 300, "size": 0.6, "intercept": 2.5},
    "weak_effects": {"n": 150, "p": 30, "weak": 0.08},
    "doubtful_effects": {"n": 150, "p": 30, "weak": 0.06},
    "groups": {"n": 300, "units": "groups", "outliers": 0.02},
    "time": {"n": 300, "units": "time", "outliers": 0.02},
}
ANALYSED = ("negative_binomial", "factors", "leverage", "extra_zeros", "groups", "time")
NAMES = [*ESTIMATORS, "analyse"]


def draw(n=600, p=10, intercept=1.5, levels=0, size=None, outliers=0.0, leverage=0.0, **options):
    rng = np.random.default_rng(2024)
    X = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    offset = rng.uniform(-1, 1, n) * options.get("exposed", False)
    eta = intercept + 0.6 * X["x0"] - 0.4 * X["x1"] + 0.15 * X["x4"] + offset
    if levels:
        X["ward"] = pd.Categorical(codes := rng.integers(levels, size=n))
        eta += rng.normal(0, 0.7, levels)[codes]
    eta += options.get("weak", 0) * X.iloc[:, :p].sum(axis=1)
    if "units" in options:
        eta += rng.normal(0, 0.3, n)[np.arange(n) // 10]
    sizes = np.where(codes, options["second_size"], size) if "second_size" in options else size
    mean = np.exp(eta) * (rng.gamma(sizes, 1 / sizes, n) if size else 1)
    if options.get("zeros"):
        mean *= rng.logistic(size=n) < 1 - X["x2"]
    y = rng.poisson(mean * np.where(rng.random(n) < outliers, rng.uniform(8, 40, n), 1))
    X.loc[X.index < leverage * n, "x0"], y[: round(leverage * n)] = 4.0, 150
    if options.get("is_sparse"):
        X = sparse.csr_array(pd.get_dummies(X, drop_first=True).to_numpy(float))
    return X, y, rng.integers(0, 4, n) if options.get("weighted") else None, offset


def units(sample):
    rows = np.arange(SAMPLES[sample].get("n", 0))
    return {"groups": {"groups": rows // 10}, "time": {"time": rows}}.get(sample, {})


def fitted(estimator, sample):
    with warnings.catch_warnings(action="ignore"):
        return ESTIMATORS[estimator].fit(*draw(**SAMPLES[sample]), **units(sample))


def fit_numbers(estimator, sample):
    model = fitted(estimator, sample)
    found = {sample: np.append(model.intercept_, model.coef_)}
    if model.penalty != "ridge" and sample != "tall_sparse":
        summary = model.summary()
        margins = (summary["ci_upper"] - summary["coef"]).fillna(summary["std_error"] * 1.959964)
        found[f"{sample}: margins"] = margins.to_numpy()
    if hasattr(model, "zero_coef_"):
        size = getattr(model.family_, "size", np.inf)
        scalars = np.exp(model.zero_intercept_), 1 / size, model.lasso_share_, len(model.set_aside_)
        found[f"{sample}: other parts"] = np.append(scalars, model.zero_coef_)
    return found


def answer_numbers(sample):
    X, y, *_ = draw(**SAMPLES[sample])
    given = units(sample)
    answer = analyse(X.assign(y=y, **given), "y", **{name: name for name in given})
    return {
        f"{sample}: ratios": np.log(answer.ratios[["rate_ratio", "lower", "upper"]]).to_numpy(),
        f"{sample}: p-values": answer.variables[["p_value", "p_adjusted"]].to_numpy(),
        f"{sample}: set aside": answer.set_aside["line"].to_numpy(),
    }


def numbers(name):
    """Return all that is pinned of one estimator, or of `analyse`."""
    if name == "analyse":
        parts = map(answer_numbers, ANALYSED)
    else:
        parts = (fit_numbers(name, sample) for sample in SAMPLES)
    return {key: values.astype(float).ravel() for part in parts for key, values in part.items()}


def version(name):
    model = ESTIMATORS.get(name)
    return version_of([ANALYSIS] if model is None else [type(model).__name__, model.family])


def record():
    pinned = json.loads(FILE.read_text()) if FILE.exists() else {}
    for name in NAMES:
        old = pinned.get(name, {})
        new = {key: values.round(6).tolist() for key, values in numbers(name).items()}
        for key in (key for key in new if key in old):
            is_alike = len(new[key]) == len(old[key])
            moved = np.abs(np.subtract(new[key], old[key])).max(initial=0) if is_alike else np.inf
            if moved > TOLERANCE:
                print(f"{name} on {key}: moved by {moved:.2g}")
        kept = old if old.get("version") == version(name) else {}
        pinned[name] = {"version": version(name)} | new | kept
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in pinned.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record()
