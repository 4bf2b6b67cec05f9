"""The rates of the calibration study, and its targets."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from experiments.beyond.calibration import tables
from pmt.arrays import FloatArray

OURS, WALD, ROBUST = "analyse", "ML, Wald", "ML, robust"
LEVEL, COVERAGE = 0.05, (0.93, 0.98)
_RESAMPLES = 400
_SHARES = [
    *("remarked", "assured", "outliers_named", "others_named"),
    *("means_covered", "counts_covered", "false_pairs", "false_discoveries"),
]


def _power_at_true_level(p_values: FloatArray) -> FloatArray:
    """Move the bar until 5% of the tables have a false claim. The last axis is (useless, real)."""
    bar = np.quantile(p_values[..., 0], LEVEL, axis=-1, keepdims=True)
    return np.mean(p_values[..., 1] < bar, axis=-1)


def _rates(rows: pd.DataFrame) -> dict[str, float]:
    shares = {
        "false_claims": rows["least_useless_p"] < LEVEL,
        "coverage": rows["coverage_share"],
        "power": rows["moderate_p"] < LEVEL,
    }
    found = {name: share.mean() for name, share in shares.items()}
    found |= {f"{name}_mcse": share.sem() for name, share in shares.items()}
    found["power_at_true_level"] = _power_at_true_level(
        rows[["least_useless_p", "moderate_p"]].to_numpy()
    )
    return found | rows.reindex(columns=_SHARES).mean().to_dict()


def _power_ratio(ours: pd.DataFrame, rival: pd.DataFrame) -> dict[str, float]:
    """Both met the same tables, so those are resampled in pairs."""
    both = ours.index.intersection(rival.index)
    draws = np.random.default_rng(0).integers(len(both), size=(_RESAMPLES + 1, len(both)))
    draws[0] = np.arange(len(both))
    our_power, other = (
        _power_at_true_level(rows.loc[both, ["least_useless_p", "moderate_p"]].to_numpy()[draws])
        for rows in (ours, rival)
    )
    ratios = our_power / np.maximum(other, 1 / len(both))
    return {"power_over_ml": ratios[0], "power_over_ml_mcse": ratios[1:].std()}


def _cell(rows: pd.DataFrame) -> Iterator[dict[str, object]]:
    """A fit that failed has no term, so it is counted for each method of its estimator."""
    fits = {}
    for method in (OURS, WALD, ROBUST):
        attempted = rows[rows["estimator"] == ("analyse" if method == OURS else "ml")]
        done = attempted[attempted["least_useless_p"].notna()]
        done = done if method == OURS else done[done["term"] == method.removeprefix("ML, ")]
        if len(attempted):
            fits[method] = attempted["rep"].nunique(), done.set_index("rep")
    for method, (count, done) in fits.items():
        ratio = _power_ratio(done, fits[WALD][1]) if method == OURS and WALD in fits else {}
        yield {
            "method": method,
            "tables": count,
            "failures": count - len(done),
            **_rates(done),
            **ratio,
        }


def _misses(cell: pd.Series) -> str:
    least_power = 1.0 if cell["outliers"] else 0.95 if cell["kind"] == "400x8" else 0.8
    missed = {
        "false claims": cell["false_claims"] > (0.1 if cell["kind"] in tables.WIDE else 0.075),
        "low coverage": cell["coverage"] < COVERAGE[0],
        "high coverage": cell["coverage"] > COVERAGE[1],
        "power": cell.get("power_over_ml", np.nan) < least_power,
        "remarks": cell["is_plain"] and cell["remarked"] > 0.1,
    }
    return ", ".join(
        name for name, is_missed in missed.items() if is_missed and cell["method"] == OURS
    )


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each kind of table, share of outliers and method, with what it `misses`."""
    found = []
    for (kind, outliers), of_cell in rows.groupby(["kind", "outliers"], sort=False):
        is_plain = tables.draw(np.random.default_rng(0), kind, 0).is_plain
        about = {"kind": kind, "held_out": kind in tables.HELD_OUT, "is_plain": is_plain}
        found += [about | {"outliers": outliers} | method for method in _cell(of_cell)]
    summary = pd.DataFrame(found)
    return summary.assign(misses=summary.apply(_misses, axis=1))
