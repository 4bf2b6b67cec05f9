"""Small random tables with every kind of column and role, most of them hard to fit."""

import numpy as np
import pandas as pd

COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(0, 2.5, n),
    "tiny": lambda rng, n: 1e-9 * rng.normal(size=n),
    "huge": lambda rng, n: 1e12 + 1e9 * rng.normal(size=n),
    "whole": lambda rng, n: rng.integers(20, 60, n),
    "three": lambda rng, n: rng.integers(0, 3, n),
    "flag": lambda rng, n: rng.random(n) < rng.choice([0.05, 0.5]),
    "factor": lambda rng, n: rng.choice(list("abcd"), n, p=[0.5, 0.3, 0.15, 0.05]),
    "many": lambda rng, n: rng.choice([f"L{k}" for k in range(9)], n),
    "gappy": lambda rng, n: np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
}


def awkward_table(seed):
    """Return a table whose response is `y`, and options for `analyse`."""
    rng = np.random.default_rng(seed)
    n, kinds = rng.choice([21, 25, 40, 90]), rng.choice(list(COLUMNS), rng.choice([1, 2, 4, 6, 12]))
    table = pd.DataFrame({f"{kind}_{j}": COLUMNS[kind](rng, n) for j, kind in enumerate(kinds)})
    signal = table.iloc[:, 0].rank(pct=True).fillna(0.5) * rng.choice([0, 1, 5])
    mean = rng.choice([0.1, 1, 5, 300]) * np.exp(signal - signal.mean())
    size = rng.choice([0.3, 3, 1000])
    y = rng.poisson(mean * rng.gamma(size, 1 / size, n)) * (rng.random(n) > rng.choice([0, 0, 0.5]))
    table["y"], options = np.where(rng.random(n) < rng.choice([0, 0.1]), 99 + 50 * y, y), {}
    roles = {
        "groups": rng.integers(0, rng.choice([3, 8, 15]), n),
        "time": pd.date_range("2020-01-01", periods=n, freq=rng.choice(["D", "MS"])),
        "weights": rng.lognormal(0, rng.choice([0.5, 3]), n),
        "frequency": rng.integers(1, rng.choice([4, 1000]), n),
        "exposure": rng.lognormal(0, rng.choice([0.5, 3]), n),
    }
    for role, column in roles.items():
        if rng.random() < 0.25:
            table[f"the_{role}"], options[role] = column, f"the_{role}"
    return table, options
