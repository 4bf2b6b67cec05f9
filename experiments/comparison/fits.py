"""Fit each estimator to the whole table and to random splits of it."""

import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupShuffleSplit, ShuffleSplit
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import pmt
from pmt._runtime import targets
from pmt._runtime.parallel import Workers, map_unordered
from pmt._runtime.targets import Record
from pmt.analysis.findings import Findings
from pmt.arguments import whole_number
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.estimators.paper_base import PenalizedRegressor
from pmt.exceptions import UserError
from pmt.fitting.objective.families import Family
from pmt.fitting.objective.mixture import family_of
from pmt.inference.units import FEWEST_GROUPS
from pmt.tables.dataset import Dataset

_HEAVY = 100_000  # cells of X from which workers repay their start


@dataclass(frozen=True)
class Outcome:
    """One fit. Split 0 is the whole table, for which the model is kept."""

    estimator: str
    split: int
    status: str
    messages: list[str]
    errors: dict[str, float] = field(default_factory=dict)
    model: PenalizedRegressor | None = None


class Yardstick(NamedTuple):
    """What the answer gives to every estimator's errors: a family, and the rows that belong."""

    family: Family
    belongs: Mask


def _median_residual(y: FloatArray, mean: FloatArray) -> float:
    """Poisson's deviance for every estimator, so that all are measured alike."""
    deviance = pmt.Poisson().deviance(y, np.log(np.maximum(mean, 1e-300)))
    return float(np.median(np.sqrt(np.maximum(deviance, 0))))


def _errors(
    data: Dataset, yardstick: Yardstick, test: IntArray, mean: FloatArray
) -> dict[str, float]:
    """The deviance is in one family for all. Whatever its size, the true mean minimises it."""
    y, belongs = data.y[test], yardstick.belongs[test]
    deviance = yardstick.family.deviance(y, np.log(np.maximum(mean, 1e-300)))
    return {
        "residual": _median_residual(y, mean),
        "deviance": deviance.mean(),
        "deviance_kept": deviance[belongs].mean()
        if not yardstick.belongs.all() and belongs.any()
        else np.nan,
        "mean_ratio": mean.sum() / y.sum() if y.any() else np.nan,
    }


def _fit(
    job: tuple[str, Record, int, IntArray, IntArray], data: Dataset, yardstick: Yardstick
) -> Outcome:
    name, arguments, split, train, test = job
    model = cast(PenalizedRegressor, targets.build(arguments))
    with warnings.catch_warnings(record=True, action="always") as caught, threadpool_limits(1):
        try:
            model.fit(data.X.iloc[train], data.y[train], offset=data.offset[train])
        except (ValueError, FloatingPointError) as error:
            return Outcome(name, split, "failed", [str(error)])
    complained = any(issubclass(w.category, ConvergenceWarning) for w in caught or ())
    status, messages = "unconverged" if complained else "ok", [str(w.message) for w in caught or ()]
    if split == 0:
        return Outcome(name, split, status, messages, model=model)
    mean = model.predict(data.X.iloc[test], data.offset[test])
    return Outcome(name, split, status, messages, _errors(data, yardstick, test, mean))


def check(config: Record) -> None:
    """Refuse impossible values before any work."""
    for key, lowest in (("seed", 0), ("splits", 1), ("bootstrap", 2), ("bootstrap_seeds", 1)):
        config[key] = whole_number(key, config[key], least=lowest, error=UserError)
    if not (isinstance(config["test_share"], float) and 0 < config["test_share"] <= 0.5):
        raise UserError(f"test_share={config['test_share']} must be above 0 and at most 0.5.")
    if not isinstance(config.setdefault("compare", True), bool):
        raise UserError(f"compare={config['compare']} is impossible: give true or false.")
    Workers.from_config(config)


def obstacle(data: Dataset) -> str | None:
    """Return why the estimators cannot be compared on this table, if they cannot."""
    if data.table.empty:
        return "the table has no variable but its time"
    is_weighted = "weights" in data.roles or "frequency" in data.roles
    return "random splits of weighted rows would mislead" if is_weighted else None


def fit_all(data: Dataset, findings: Findings, config: Record) -> list[Outcome]:
    """Return the outcomes by estimator, then by split. A split keeps each group together."""
    size = 1 / findings["dispersion"] if findings["dispersion"] else np.inf
    yardstick = Yardstick(family_of(size), ~data.table.index.isin(findings["set_aside"]["line"]))
    groups = data.units.groups if data.units.n_groups >= FEWEST_GROUPS else None
    splitter = (ShuffleSplit if groups is None else GroupShuffleSplit)(
        config["splits"], test_size=config["test_share"], random_state=config["seed"] % 2**32
    )
    splits = [(np.arange(len(data.y)), np.arange(0)), *splitter.split(data.y, groups=groups)]
    jobs = [
        (name, {key: value for key, value in entry.items() if key != "study"}, split, *rows)
        for name, entry in config["estimators"].items()
        for split, rows in enumerate(splits)
    ]
    workers = Workers.from_config(config) if data.X.size > _HEAVY else Workers()
    with map_unordered(partial(_fit, data=data, yardstick=yardstick), jobs, workers) as results:
        outcomes = list(tqdm(results, "Fits", len(jobs), disable=None))
    return sorted(outcomes, key=lambda o: (list(config["estimators"]).index(o.estimator), o.split))


def bootstrap(data: Dataset, models: Record, config: Record) -> pd.DataFrame:
    """Apply the paper's outlier rule under several seeds."""
    rows = []
    for name, model in models.items():
        residuals = model.deviance_residuals(data.X, data.y, data.offset)
        for seed in range(config["bootstrap_seeds"]):
            low, high = model.outlier_bounds(
                data.X,
                data.offset,
                n_bootstrap=config["bootstrap"],
                random_state=[config["seed"], seed],
            )
            rows.append((name, seed, low, high, np.sum((residuals < low) | (residuals > high))))
    return pd.DataFrame(rows, columns=["estimator", "seed", "lower", "upper", "outliers"])


def judge_rows(data: Dataset, models: Record, bounds: pd.DataFrame) -> pd.DataFrame:
    """Return each row's mean, residual and flag under each model, by the median bounds."""
    rows = pd.DataFrame({"line": data.X.index, "observed": data.y})
    for name, model in models.items():
        low, high = bounds.loc[bounds["estimator"] == name, ["lower", "upper"]].median()
        rows[f"{name}_expected"] = model.predict(data.X, data.offset)
        rows[f"{name}_residual"] = model.deviance_residuals(data.X, data.y, data.offset)
        rows[f"{name}_flagged"] = ~rows[f"{name}_residual"].between(low, high)
    return rows
