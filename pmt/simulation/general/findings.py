"""Where a method misses its nominal level, in sentences.

A rate misses if an exact binomial test says so, with Bonferroni's correction over all the rates
that are checked. So a method that keeps its level is accused in at most 5% of reports.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pmt.publishing.drawing import Look
from pmt.publishing.numbers import partial_basis

_FALSE_ALARM = 0.05


class Check(NamedTuple):
    """A rate with a nominal value, and the words for missing it."""

    measure: str
    nominal: float
    rows: pd.DataFrame
    noun: str
    too_high: str
    too_low: str


def checks(cells: pd.DataFrame, level: float) -> list[Check]:
    """Return the size and the coverage, as far as these cells show them."""
    size = Check(
        "rejection",
        1 - level,
        cells[(cells["truth"] == cells["null_value"]) & cells["rejection"].notna()],
        "size",
        "rejects a true null hypothesis too often",
        "rejects a true null hypothesis more rarely than its level allows",
    )
    rows = cells[cells["coverage"].notna()]
    high, low = "covers the truth more often than it needs to", "covers the truth too rarely"
    return [c for c in (size, Check("coverage", level, rows, "coverage", high, low)) if len(c.rows)]


def _tails(check: Check) -> tuple[np.ndarray, np.ndarray]:
    """Return the chance, at the nominal rate, of so many events or more; and of so few or fewer."""
    n = check.rows[f"{check.measure}_reps"].to_numpy(int)
    events = np.round(check.rows[check.measure].to_numpy(float) * n)
    return special.bdtrc(events - 1, n, check.nominal), special.bdtr(events, n, check.nominal)


def _basis(cell: pd.Series, measure: str) -> str:
    """Say so if a cell's rate rests on only some of its replications."""
    used, needed = (
        int(cell[f"{measure}_reps"]),
        "a test" if measure == "rejection" else "an interval",
    )
    text = f", among the {used:,} of {cell['reps']:,} replications in which it gave {needed}"
    return text if used < cell["reps"] else ""


def sentences(
    found: list[Check], looks: dict[str, Look], name_cell: Callable[[pd.Series], str]
) -> tuple[list[str], list[str]]:
    """Return the sentences on misses, the harmful ones first; and those on what held."""
    threshold = _FALSE_ALARM / 2 / max(sum(len(check.rows) for check in found), 1)
    harmful, harmless, held = list[str](), list[str](), list[str]()
    for check in found:
        rows, measure, (high, low) = check.rows, check.measure, _tails(check)
        misses = rows.assign(miss=(high < threshold) * 1 - (low < threshold))
        for (name, sign), own in misses[misses["miss"] != 0].groupby(
            ["estimator", "miss"], sort=False
        ):
            worst, total = (
                own.loc[(sign * own[measure]).idxmax()],
                (rows["estimator"] == name).sum(),
            )
            extent = f" in {len(own)} of {total} cells, at worst" if total > 1 else ","
            where = f", at {place}" if (place := name_cell(worst)) else ""
            (harmful if (sign > 0) == (measure == "rejection") else harmless).append(
                f"{looks[name].label} {check.too_high if sign > 0 else check.too_low}{extent} "
                f"{100 * worst[measure]:.1f}% (MCSE {100 * worst[f'{measure}_mcse']:.1f}) for a "
                f"nominal {100 * check.nominal:.4g}%{where}{_basis(worst, measure)}."
            )
        clear = misses.groupby("estimator", sort=False)["miss"].apply(lambda miss: not miss.any())
        if clear.any():
            reps = rows[f"{measure}_reps"].min()
            unseen = -special.ndtri(threshold) * math.sqrt(
                check.nominal * (1 - check.nominal) / reps
            )
            held.append(
                f"No cell shows a miss of the nominal {check.noun} for "
                f"{', '.join(looks[name].label for name in clear.index[clear])}. With {reps:,} "
                f"replications, a miss of {100 * unseen:.1f} points is as likely seen as not."
            )
            labels = {name: look.label for name, look in looks.items()}
            if basis := partial_basis(rows[rows["estimator"].map(clear)], measure, labels):
                held[-1] += f" That rests on only some of the replications: {basis}."
    return harmful + harmless, held
