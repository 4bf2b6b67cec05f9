"""The kinds of table on which `analyse` is tried.

Each has a `strong` effect, a `moderate` one on which power is measured, and useless variables whose
names begin with `null`. The method was developed on the kinds in `DEVELOPMENT`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import signal

from pmt.arrays import FloatArray, IntArray

STRONG, OUTLIERS = 0.5, 0.05


@dataclass(frozen=True)
class SimulatedTable:
    """`mean` is each row's, with any effect of its group or time. `truth` holds log ratios.

    `options` go to `analyse`. ML gets the `groups`, and the further terms that the mean `needs`.
    `mean / shared` is the mean given the columns alone. `later` is a second table of the kind.
    """

    frame: pd.DataFrame
    mean: FloatArray
    truth: dict[str, float]
    options: dict[str, str] = field(default_factory=dict)
    groups: IntArray | None = None
    needs: FloatArray | None = None
    is_plain: bool = True  # then the plain model fits, and no remark on it is called for
    outliers: IntArray = field(default_factory=lambda: np.zeros(0, int))
    shared: FloatArray | float = 1.0
    later: "SimulatedTable | None" = None


def _columns(rng: Generator, n: int, p: int) -> FloatArray:
    """Normal, with a correlation of 0.5 between neighbours."""
    noise = rng.normal(size=(n, p))
    noise[:, 1:] *= np.sqrt(0.75)
    return signal.lfilter([1], [1, -0.5], noise)


def _series(rng: Generator, shape: tuple[int, ...], correlation: float) -> FloatArray:
    """Stationary and autoregressive along the first axis, with a variance of 1."""
    noise = rng.normal(size=shape)
    noise[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=0)


def _lognormal(normal: FloatArray, sd: float) -> FloatArray:
    return np.exp(sd * normal - sd**2 / 2)


def _table(
    rng: Generator,
    X: FloatArray,
    effect: float,
    *,
    level: float | FloatArray = 5.0,
    size: float | FloatArray | None = 3.0,
) -> SimulatedTable:
    """Column 0 is strong, and column 2 moderate. A `size` of None gives Poisson counts."""
    names = ["strong", "null1", "moderate", *(f"null{j}" for j in range(2, X.shape[1] - 1))]
    mean = level * np.exp(STRONG * X[:, 0] + effect * X[:, 2])
    y = rng.poisson(mean if size is None else rng.gamma(size, mean / size))
    truth = {"strong": STRONG, "moderate": effect, "null1": 0.0}
    return SimulatedTable(pd.DataFrame(np.column_stack([X, y]), columns=[*names, "y"]), mean, truth)


def _with(table: SimulatedTable, **columns: object) -> SimulatedTable:
    return replace(table, frame=table.frame.assign(**columns))


def plain(rng: Generator, n: int, p: int, effect: float, **counts: float | None) -> SimulatedTable:
    """Independent rows."""
    return _table(rng, _columns(rng, n, p), effect, **counts)  # type: ignore[arg-type]


def two_dispersions(rng: Generator) -> SimulatedTable:
    """The arms have one mean, and the sizes 0.7 and 20."""
    X = _columns(rng, 400, 8)
    X[:, 1] = rng.random(400) < 0.5
    return _table(rng, X, 0.15, size=np.where(X[:, 1], 0.7, 20))


def rare_levels(rng: Generator) -> SimulatedTable:
    """A useless factor has levels of 2 to 6 rows, and 4% of the rows have a useless flag."""
    X = _columns(rng, 200, 5)
    X[:, 1] = rng.permutation(200) < 8
    levels = rng.permutation(np.repeat(list("ABCDEFG"), [2, 3, 4, 6, 35, 50, 100]))
    return _with(_table(rng, X, 0.17, level=2.0), null_factor=levels)


def excess_zeros(rng: Generator) -> SimulatedTable:
    """The arms have one mean, and 20% and 50% extra zeros."""
    X = _columns(rng, 400, 6)
    X[:, 1] = rng.random(400) < 0.5
    counted = np.where(X[:, 1], 0.5, 0.8)
    table = _table(rng, X, 0.17, level=5 / counted, size=5.0)
    table = _with(table, y=table.frame["y"] * (rng.random(400) < counted))
    return replace(table, is_plain=False, shared=1 / counted)


def lognormal_noise(rng: Generator) -> SimulatedTable:
    """Poisson counts, whose means have lognormal noise with a standard deviation of 0.8."""
    X, noise = _columns(rng, 200, 6), _lognormal(rng.normal(size=200), 0.8)
    table = _table(rng, X, 0.25, level=5 * noise, size=None)
    return replace(table, mean=table.mean / noise)


def grouped(
    rng: Generator,
    count: int,
    rows: int | IntArray,
    effect: float,
    *,
    unequal: float = 0.7,
    slopes: float = 0,
) -> SimulatedTable:
    """Two useless variables belong to the groups, and the others partly do.

    The groups' sizes are lognormal, with a standard deviation of `unequal`, and their levels with
    one of 0.5. A useless variable has a slope in each group, with one of `slopes`.
    """
    sizes = np.maximum(rows * _lognormal(rng.normal(size=count), unequal), 1).round().astype(int)
    site = np.repeat(np.arange(count), sizes)
    X = 0.5 * _columns(rng, count, 6)[site] + np.sqrt(0.75) * _columns(rng, len(site), 6)
    X[:, 1], X[:, 3] = rng.permutation(count)[site] % 2, rng.normal(size=count)[site]
    X[:, 5] = rng.choice([-1, 1], len(site)) if slopes else X[:, 5]
    level = 5 * _lognormal(rng.normal(size=count), 0.5)[site]
    level *= np.exp(slopes * rng.normal(size=count)[site] * X[:, 5])
    table = _with(_table(rng, X, effect, level=level, size=10.0), site=site)
    shared = level / 5 / np.exp(slopes**2 / 2)
    return replace(table, options={"groups": "site"}, groups=site, shared=shared)


def series(
    rng: Generator, n: int, correlation: float, effect: float, count: int = 1
) -> SimulatedTable:
    """`count` series, in which the columns and the log of the mean are autoregressive."""
    X = _series(rng, (n, count, 5), correlation).reshape(-1, 5)
    level = 10 * _lognormal(_series(rng, (n, count), correlation).ravel(), 0.4)
    day, site = np.divmod(np.arange(n * count), count)
    table = _with(_table(rng, X, effect, level=level, size=None), day=day)
    table = replace(table, shared=level / 10)
    if count == 1:
        return replace(table, options={"time": "day"}, groups=10 * day // n)
    return replace(_with(table, site=site), options={"time": "day", "groups": "site"}, groups=site)


def survey(rng: Generator) -> SimulatedTable:
    """Rows with high counts are sampled more often, and the weights undo that."""
    table = _table(rng, _columns(rng, 4000, 6), 0.17)
    chance = np.where(table.frame["y"] > table.mean, 0.15, 0.06)
    chance = np.minimum(chance * _lognormal(rng.normal(size=4000), 0.7), 1)
    taken = rng.random(4000) < chance
    frame = table.frame.assign(w=1 / chance)[taken].reset_index(drop=True)
    return replace(table, frame=frame, mean=table.mean[taken], options={"weights": "w"})


def curved(rng: Generator, bend: float) -> SimulatedTable:
    """The strong effect is curved, and a useless column goes with its square."""
    X = _columns(rng, 400, 6)
    square = X[:, 0] ** 2
    X[:, 1] = (square - 1) / 2 + np.sqrt(0.5) * rng.normal(size=400)
    table = _table(rng, X, 0.13, level=5 * np.exp(bend * square))
    truth = {"moderate": 0.13, "null1": 0.0}
    return replace(table, truth=truth, needs=square[:, None], is_plain=False)


def interaction(rng: Generator) -> SimulatedTable:
    """The strong effect is twice as large in one sex, and absent in the other."""
    X, sex = _columns(rng, 400, 6), rng.choice([-1.0, 1.0], 400)
    product = sex * X[:, 0]
    X[:, 1] = 0.6 * product + 0.8 * rng.normal(size=400)
    table = _table(rng, X, 0.13, level=5 * np.exp(STRONG * product))
    table, truth = _with(table, sex=np.where(sex > 0, "f", "m")), {"moderate": 0.13, "null1": 0.0}
    return replace(table, truth=truth, needs=product[:, None], is_plain=False)


def policy(rng: Generator, n: int, step: str, trend: float, season: float) -> SimulatedTable:
    """A useless policy begins on a trend, and a useless column follows the seasons.

    Nobody says that the dates are a time.
    """
    dates, X = pd.date_range("2015-01-01", periods=n, freq=step), _columns(rng, n, 5)
    angle, elapsed = 2 * np.pi * dates.day_of_year.to_numpy() / 365.25, np.arange(n) / n
    X[:, 1], X[:, 3] = elapsed >= 0.6, np.cos(angle) + 0.7 * X[:, 3]
    level = 10 * np.exp(trend * elapsed + season * np.cos(angle))
    table = _with(_table(rng, X, 1.6 / np.sqrt(n), level=level, size=10.0), date=dates)
    needs = np.column_stack([elapsed, np.cos(angle), np.sin(angle)])
    return replace(table, needs=needs, groups=(10 * elapsed).astype(int), is_plain=False)


def underdispersed(rng: Generator) -> SimulatedTable:
    """Binomial counts, with about a third of Poisson's variance."""
    table = _table(rng, _columns(rng, 120, 5), 0.07)
    trials = np.ceil(1.4 * table.mean).astype(int)
    return replace(_with(table, y=rng.binomial(trials, table.mean / trials)), is_plain=False)


def without_zeros(rng: Generator) -> SimulatedTable:
    """Only the rows with an event are recorded. Their means are not log-linear."""
    table = _table(rng, _columns(rng, 600, 5), 0.2, level=1.2, size=None)
    kept = (table.frame["y"] > 0).to_numpy()
    frame = table.frame[kept].reset_index(drop=True)
    mean = table.mean[kept]
    return SimulatedTable(frame, mean, {"null1": 0.0}, is_plain=False, shared=-np.expm1(-mean))


def skewed_columns(rng: Generator) -> SimulatedTable:
    """The useless columns are lognormal, or flags; the counts are widely dispersed."""
    X = _columns(rng, 120, 10)
    X[:, [1, 3, 4]], X[:, 5:] = np.exp(0.8 * X[:, [1, 3, 4]]), X[:, 5:] > 0.8
    return _table(rng, X, 0.4, level=8.0, size=1.0)


def common_factor(rng: Generator) -> SimulatedTable:
    """More columns than rows, all with a correlation of 0.3."""
    X = np.sqrt(0.3) * rng.normal(size=(70, 1)) + np.sqrt(0.7) * rng.normal(size=(70, 90))
    return _table(rng, X, 0.3, level=10.0, size=8.0)


def unnamed_clinics(rng: Generator) -> SimulatedTable:
    """Each clinic has one arm, and nobody says that the clinics are groups."""
    table = grouped(rng, 16, 20, 0.17, unequal=0.4)
    return replace(_with(table, site=[f"K{k}" for k in table.frame["site"]]), options={})


def binary(rng: Generator) -> SimulatedTable:
    """The response is 0 or 1, with risks from 5% to 75%."""
    table = _table(rng, np.tanh(_columns(rng, 600, 6)) * 1.5, 0.3, level=0.22)
    return _with(table, y=1.0 * (rng.random(600) < table.mean))


def epidemic(rng: Generator) -> SimulatedTable:
    """The counts come in two waves over a year, and a useless column follows them."""
    X, elapsed = _columns(rng, 365, 5), np.linspace(0, 1, 365)
    waves = sum(
        height * np.exp(-(((elapsed - at) / 0.08) ** 2)) for height, at in ((2, 0.3), (1, 0.7))
    )
    X[:, 1] = waves + 0.7 * X[:, 1]
    table = _table(rng, X, 0.08, level=5 * np.exp(waves), size=10.0)
    table = _with(table, date=pd.date_range("2021-01-01", periods=365))
    return replace(table, needs=np.c_[waves], groups=np.arange(365) // 37, is_plain=False)


def lopsided(rng: Generator) -> SimulatedTable:
    """Two groups have 100 rows, and ten have 5."""
    return grouped(rng, 12, np.repeat([100, 5], [2, 10]), 0.3, unequal=0)


Kind = tuple[str, Callable[[Generator], SimulatedTable]]  # with its label

DEVELOPMENT: dict[str, Kind] = {
    "400x8": ("400 x 8", partial(plain, n=400, p=8, effect=0.13)),
    "30x5": ("30 x 5", partial(plain, n=30, p=5, effect=0.5)),
    "60x15": ("60 x 15", partial(plain, n=60, p=15, effect=0.45)),
    "150x50": ("150 x 50", partial(plain, n=150, p=50, effect=0.3)),
    "100x200": ("100 x 200", partial(plain, n=100, p=200, effect=0.45)),
    "two_dispersions": ("two dispersions", two_dispersions),
    "rare_events": ("rare events", partial(plain, n=400, p=6, effect=0.55, level=0.08, size=None)),
    "rare_levels": ("rare levels", rare_levels),
    "excess_zeros": ("excess zeros", excess_zeros),
    "lognormal": ("lognormal noise", lognormal_noise),
    "40_groups": ("40 groups of 10", partial(grouped, count=40, rows=10, effect=0.17, unequal=0)),
    "10_groups": ("10 unequal groups", partial(grouped, count=10, rows=25, effect=0.25)),
    "200_groups": ("200 unequal groups", partial(grouped, count=200, rows=3, effect=0.12)),
    "series": ("series, correlation 0.9", partial(series, n=200, correlation=0.9, effect=0.25)),
    "panel": ("20 series of 20", partial(series, n=20, correlation=0.8, effect=0.13, count=20)),
    "survey": ("survey weights", survey),
    "curve": ("a curve, and its square", partial(curved, bend=-0.2)),
    "interaction": ("an interaction", interaction),
    "policy": (
        "monthly, trend and season",
        partial(policy, n=120, step="MS", trend=-1, season=0.3),
    ),
    "underdispersed": ("too little dispersion", underdispersed),
    "without_zeros": ("zeros not recorded", without_zeros),
    "short_series": ("series, correlation 0.6", partial(series, n=80, correlation=0.6, effect=0.2)),
    "epidemic": ("daily, two waves", epidemic),
}
HELD_OUT: dict[str, Kind] = {
    "40x8": ("40 x 8, Poisson", partial(plain, n=40, p=8, effect=0.25, size=None)),
    "skewed": ("120 x 10, skewed columns", skewed_columns),
    "70x90": ("70 x 90, a common factor", common_factor),
    "slopes": (
        "25 groups, own slopes",
        partial(grouped, count=25, rows=12, effect=0.2, slopes=0.2),
    ),
    "clinics": ("16 clinics, not declared", unnamed_clinics),
    "few_series": ("4 series of 80", partial(series, n=80, correlation=0.8, effect=0.14, count=4)),
    "slight_curve": ("a slight curve", partial(curved, bend=0.07)),
    "weekly": ("weekly, slight season", partial(policy, n=200, step="W", trend=0.3, season=0.12)),
    "binary": ("a response of 0 or 1", binary),
    "lopsided": ("2 large and 10 small groups", lopsided),
}
KINDS = DEVELOPMENT | HELD_OUT
WIDE = ("100x200", "70x90")  # ML does not exist for these


def draw(rng: Generator, kind: str, outliers: float) -> SimulatedTable:
    """Draw a table. An outlier is Poisson with 8 times its row's mean, and at least with 8."""
    table = KINDS[kind][1](rng)
    y = table.frame["y"].to_numpy(dtype=float, copy=True)
    rows = rng.permutation(len(y))[: round(outliers * len(y))]
    y[rows] = rng.poisson(8 * np.maximum(table.mean[rows], 1))
    return replace(_with(table, y=y), outliers=rows, later=KINDS[kind][1](rng))
