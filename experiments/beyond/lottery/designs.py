"""One design and one sample from it, both drawn by lot."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from experiments.beyond.lottery import breaches
from pmt.arrays import FloatArray, IntArray

FAMILIES = {"counts": "counts", "gaussian": "Gaussian", "binomial": "binary", "gamma": "gamma"}
COLUMNS = ("chain", "blocks", "latent", "binary", "skewed", "factors")
CONTAMINATIONS = ("none", "multiple", "spread", "code", "swap", "cluster", "typos")
PATTERNS = ("sparse", "dense", "pair")  # of the effects
NEW_ROWS = 500
_CHANCES = np.array([3, 1, 1, 1, 1, 1, 1]) / 9  # of the contaminations
_PATTERNS_CHANCES = (0.7, 0.15, 0.15)
_EXTRA_ZEROS = 0.15  # of the count designs


class Observed(NamedTuple):
    """All that an estimator sees. `table` has any factors as categories, and `X` their dummies."""

    family: str
    table: pd.DataFrame | FloatArray
    X: FloatArray
    y: FloatArray


@dataclass(frozen=True)
class Draw:
    """`new` holds clean rows. `eta` is their linear predictor, and `active` the true variables."""

    seen: Observed
    new: Observed
    eta: FloatArray
    active: IntArray
    description: dict[str, float]
    fit_arguments: dict[str, Any]  # the groups, times or weights of the rows that are seen


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose log is uniform."""
    return float(low * (high / low) ** rng.random())


def _variables(rng: np.random.Generator, kind: str, n: int, p: int) -> tuple[FloatArray, IntArray]:
    """Draw the variables; return their values, and each one's number of levels, or 0."""
    X, levels = rng.normal(size=(n, p)), np.zeros(p, int)
    if kind == "blocks":  # eight columns with a correlation of 0.81, as among genes
        return 0.9 * rng.normal(size=(n, p)).take(np.arange(p) // 8, axis=1) + 0.19**0.5 * X, levels
    if kind == "latent":
        return 0.7 * (X + rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) / 3**0.5), levels
    for j in range(1, p):  # neighbours have a correlation of 0.5
        X[:, j] = (X[:, j - 1] + 3**0.5 * X[:, j]) / 2
    if kind == "binary":
        X = (rng.uniform(0, 1.3, p) < X).astype(float)
    elif kind == "skewed":
        X = special.gammaincinv(3, special.ndtr(X))
    elif kind == "factors":
        which = rng.choice(p, min(p // 2, 12), replace=False)
        levels[which] = rng.integers(3, 7, len(which))
        for j in which:  # equally common, so that the sample has each
            X[:, j] = X[:, j].argsort().argsort() * levels[j] // n
    return X, levels


def _predictor(
    rng: np.random.Generator, values: FloatArray, levels: IntArray, k: int
) -> tuple[FloatArray, IntArray, float]:
    """Return a standardized linear predictor, its k variables, and the sign of the first."""
    chances = np.where(levels > 0, len(levels) / max(int(np.count_nonzero(levels)), 1), 1.0)
    active = rng.choice(len(levels), k, replace=False, p=chances / chances.sum())
    sizes = rng.choice([-1, 1], k) / np.arange(1, k + 1) ** rng.choice([0, 0.5, 1])
    parts = np.array(
        [
            rng.normal(size=levels[j])[values[:, j].astype(int)] if levels[j] else values[:, j]
            for j in active
        ]
    )
    eta = (sizes / parts.std(axis=1)) @ parts
    return (eta - eta.mean()) / eta.std(), active, float(np.sign(sizes[0]))


def _with_pattern(
    rng: np.random.Generator,
    pattern: str,
    values: FloatArray,
    levels: IntArray,
    signal: FloatArray,
    active: IntArray,
) -> tuple[FloatArray, IntArray]:
    """Return the signal and its variables, after adding 30 to 90% of another sort to it.

    "dense" is a small effect of every quantity. "pair" is the difference of two quantities, which
    are first given a correlation of 0.9 to 0.99 in `values`.
    """
    if pattern == "sparse":
        return signal, active
    quantities, share = np.flatnonzero(levels == 0), rng.uniform(0.3, 0.9)
    if pattern == "pair" and len(idle := np.setdiff1d(quantities, active)) >= 2:
        added, correlation = rng.choice(idle, 2, replace=False), rng.uniform(0.9, 0.99)
        first, second = (values[:, added] / values[:, added].std(axis=0)).T
        second = correlation * first + (1 - correlation**2) ** 0.5 * second
        values[:, added], part = np.column_stack([first, second]), first - second
    else:
        added = quantities
        part = values[:, added] @ (rng.normal(size=len(added)) / values[:, added].std(axis=0))
    signal = (1 - share) ** 0.5 * signal + share**0.5 * (part - part.mean()) / part.std()
    return signal / signal.std(), np.append(active, np.setdiff1d(added, active))


def _responses(
    rng: np.random.Generator, family: str, signal: FloatArray, halves: FloatArray
) -> tuple[FloatArray, FloatArray, dict[str, float]]:
    """Return the linear predictor and clean responses. Extra zeros may differ between `halves`."""
    n = len(signal)
    if family == "gaussian":
        eta = rng.uniform(0.5, 4) * signal
        return eta, eta + rng.normal(size=n), {}
    if family == "binomial":
        eta = rng.uniform(1.5, 4) * signal - rng.uniform(0, 3)
        return eta, (eta > rng.logistic(size=n)).astype(float), {}
    eta, mean, size = rng.uniform(0.4, 1) * signal, _between(rng, 0.4, 80), _between(rng, 0.5, 20)
    eta += np.log(mean / np.exp(eta).mean())
    means = np.exp(eta) * rng.gamma(size, 1 / size, n)
    if family == "gamma":
        return eta, means, {"size": size}
    if rng.random() < 0.4:
        means, size = np.exp(eta), 0.0
    zeros = (rng.random() < _EXTRA_ZEROS) * rng.uniform(0.1, 0.5) * rng.choice([np.ones(n), halves])
    y = rng.poisson(means / (1 - zeros)) * (rng.random(n) >= zeros)
    return eta, 1.0 * y, {"mean_count": mean, "size": size, "zeros": float(zeros.mean())}


def _wrong_responses(
    rng: np.random.Generator, family: str, kind: str, eta: FloatArray, y: FloatArray
) -> FloatArray:
    """Return what each row's response would be as an outlier of this kind."""
    n = len(y)
    if kind == "swap":
        return rng.permutation(y)
    if family == "binomial":  # a code is one label for all, and a cluster has the unlikely one
        return {"code": np.ones(n), "cluster": np.ones(n)}.get(kind, 1 - y)
    if kind == "code":
        return np.full(n, 999.0 if y.mean() > 5 else 99.0)
    factors = (
        np.exp(rng.uniform(np.log(5), np.log(200), n))
        if kind == "spread"
        else _between(rng, 6, 100)
    )
    if family == "gaussian":
        return eta.mean() + eta.std() + rng.normal(size=n) if kind == "cluster" else y + factors / 2
    means = np.full(n, 3 * np.exp(eta).mean()) if kind == "cluster" else factors * np.exp(eta)
    return rng.poisson(means).astype(float) if family == "counts" else means * rng.gamma(10, 0.1, n)


def _observed(family: str, values: FloatArray, levels: IntArray, y: FloatArray) -> Observed:
    if not levels.any():
        return Observed(family, values, values, y)
    names = [f"x{j}" for j in range(len(levels))]
    kinds = {
        name: pd.CategoricalDtype(range(count))
        for name, count in zip(names, levels, strict=True)
        if count
    }
    table = pd.DataFrame(values, columns=names).astype(dict.fromkeys(kinds, int)).astype(kinds)
    each = (
        column[:, None] == np.arange(1, k) if k else column[:, None]
        for column, k in zip(values.T, levels, strict=True)
    )
    return Observed(family, table, np.hstack(list(each)).astype(float), y)


def draw(rng: np.random.Generator, family: str) -> Draw:
    """Draw 50 to 1500 rows, 8 to 1200 variables and 1 to 40 effects, and perhaps spoil 2 to 12%."""
    n, p = (
        round(_between(rng, 100 if family == "binomial" else 50, 1500)),
        round(_between(rng, 8, 1200)),
    )
    k, share = round(_between(rng, 1, min(p, n / 5, 40))), rng.uniform(0.02, 0.12)
    columns, kind = rng.choice(COLUMNS), rng.choice(CONTAMINATIONS, p=_CHANCES)
    values, levels = _variables(rng, columns, n + NEW_ROWS, p)
    of_pattern, of_breach = rng.spawn(2)
    breach = of_breach.choice(breaches.BREACHES, p=breaches.CHANCES)
    if breach in ("groups", "time"):
        breaches.share_columns(values, n)
    signal, active, sign = _predictor(rng, values, levels, k)
    pattern = of_pattern.choice(PATTERNS, p=_PATTERNS_CHANCES)
    signal, active = _with_pattern(of_pattern, pattern, values, levels, signal, active)
    first = values[:, active[0]]
    eta, clean, description = _responses(rng, family, signal, 1.0 * (first > first.mean()))
    if (breached := breaches.responses(of_breach, family, breach, eta, n)) is not None:
        clean, description = breached, {}
    description["breach"] = breaches.BREACHES.index(breach)
    seen, y, is_wrong = values[:n].copy(), clean[:n].copy(), rng.random(n) < share
    if kind == "typos":  # a slipped decimal point, in any quantity
        seen[(rng.random(seen.shape) < share / 6) & (levels == 0)] *= 10
    elif kind != "none":
        y[is_wrong] = _wrong_responses(rng, family, kind, eta[:n], y)[is_wrong]
    if (
        kind == "cluster" and not levels[active[0]]
    ):  # four standard deviations out, where eta is low
        seen[is_wrong, active[0]] = first.mean() + first.std() * rng.normal(
            -4 * sign, 0.3, is_wrong.sum()
        )
    is_known = np.ones(NEW_ROWS, bool)  # a new row must not have a level that the sample lacks
    for j in np.flatnonzero(levels):
        is_known &= np.isin(values[n:, j], seen[:, j])
    description |= {"n": n, "p": p, "effects": k, "columns": COLUMNS.index(columns)}
    description |= {"contamination": CONTAMINATIONS.index(kind), "pattern": PATTERNS.index(pattern)}
    new = _observed(family, values[n:][is_known], levels, clean[n:][is_known])
    observed, arguments = (
        _observed(family, seen, levels, y),
        breaches.fit_arguments(of_breach, breach, n),
    )
    return Draw(observed, new, eta[n:][is_known], active, description, arguments)
