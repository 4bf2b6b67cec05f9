"""RobustCountRegressor against negative binomial ML on real tables. COUNTS names their folder."""

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

import pmt
from benchmarks import real_tables
from benchmarks.common import SEED, publish
from pmt.arrays import FloatArray
from pmt.fitting.objective.mixture import Counts

FOLDS, REPEATS, SPOILED, FACTOR = 5, 2, 0.03, 100


def negative_binomial_ml(X: FloatArray, y: FloatArray, offset: FloatArray) -> pmt.MLRegressor:
    """Alternate between the coefficients and the size."""
    counts, size = Counts(y, np.ones(len(y)), share_price=np.inf), 1.0
    for _ in range(4):
        model = pmt.MLRegressor(None, family=pmt.NegativeBinomial(size)).fit(X, y, offset=offset)
        size = counts.overdispersed(np.log(model.predict(X, offset))).size
    return model


def compare(name: str) -> dict[str, object]:
    frame, y, offset = real_tables.load(name)
    X, rng = frame.to_numpy(), np.random.default_rng(SEED)
    family = negative_binomial_ml(X, y, offset).family_
    totals: dict[str, float] = {}
    for repeat in range(REPEATS):
        for train, test in KFold(FOLDS, shuffle=True, random_state=repeat).split(X):
            spoiled = y[train] * np.where(rng.random(len(train)) < SPOILED, FACTOR, 1)
            for label, counts in (("", y[train]), (", spoiled", spoiled)):
                ours = pmt.RobustCountRegressor().fit(X[train], counts, offset=offset[train])
                ml = negative_binomial_ml(X[train], counts, offset[train])
                for key, model in ((f"robust{label}", ours), (f"ML{label}", ml)):
                    eta = X[test] @ model.coef_ + model.intercept_ + offset[test]
                    totals[key] = totals.get(key, 0.0) + family.deviance(y[test], eta).sum()
    whole = pmt.RobustCountRegressor().fit(frame, y, offset=offset)
    return {
        "table": name,
        **{key: total / totals["ML"] for key, total in totals.items() if key != "ML"},
        "mean over the response's": whole.predict(frame, offset).mean() / y.mean(),
        "percent set aside": 100 * len(whole.set_aside_) / len(y),
        "size": getattr(whole.family_, "size", "Poisson"),
    }


def measure() -> dict[str, pd.DataFrame]:
    return {
        f"Held-out negative binomial deviance ({REPEATS} times {FOLDS} folds) over that of "
        "unpenalized negative binomial ML on untouched data. 'Spoiled' multiplies "
        f"{SPOILED:.0%} of the training counts by {FACTOR}. The last "
        "three columns are of the whole, untouched table.": pd.DataFrame(
            map(compare, real_tables.TABLES)
        )
    }


if __name__ == "__main__":
    if real_tables.FOLDER.is_dir():
        publish("count_tables", measure)
    else:
        print(f"count_tables is skipped: set COUNTS to the folder of {list(real_tables.TABLES)}.")
