"""Every estimator's coefficients on varied samples, so that a change shows what it moves.

After raising a version in pmt/versions.py, run `python tests/helpers/pinned.py`. It prints what
moved, and records anew only the estimators whose version has risen.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import pmt
from pmt.versions import version_of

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
}


def draw(n=600, p=10, intercept=1.5, levels=0, size=None, outliers=0.0, leverage=0.0, **options):
    rng = np.random.default_rng(2024)
    X = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    offset = rng.uniform(-1, 1, n) * options.get("exposed", False)
    eta = intercept + 0.6 * X["x0"] - 0.4 * X["x1"] + 0.15 * X["x4"] + offset
    if levels:
        X["ward"] = pd.Categorical(codes := rng.integers(levels, size=n))
        eta += rng.normal(0, 0.7, levels)[codes]
    mean = np.exp(eta) * (rng.gamma(size, 1 / size, n) if size else 1)
    y = rng.poisson(mean * np.where(rng.random(n) < outliers, rng.uniform(8, 40, n), 1))
    X.loc[X.index < leverage * n, "x0"], y[: round(leverage * n)] = 4.0, 150
    if options.get("is_sparse"):
        X = sparse.csr_array(pd.get_dummies(X, drop_first=True).to_numpy(float))
    return X, y, rng.integers(0, 4, n) if options.get("weighted") else None, offset


def coefficients(estimator, sample):
    with warnings.catch_warnings(action="ignore"):
        model = ESTIMATORS[estimator].fit(*draw(**SAMPLES[sample]))
    return np.append(model.intercept_, model.coef_)


def version(estimator):
    model = ESTIMATORS[estimator]
    return version_of([type(model).__name__, model.family])


def record():
    pinned = json.loads(FILE.read_text()) if FILE.exists() else {}
    for name in ESTIMATORS:
        old = pinned.get(name, {})
        if old.get("version") != version(name):
            new = {sample: coefficients(name, sample).round(6).tolist() for sample in SAMPLES}
            for sample in set(old) & set(new):
                moved = np.abs(np.subtract(new[sample], old[sample])).max()
                print(f"{name} on {sample}: moved by {moved:.2g}")
            pinned[name] = {"version": version(name)} | new
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in pinned.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record()
