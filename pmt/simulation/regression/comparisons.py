"""Figures and tables that compare estimators over the cells of any study."""

from collections.abc import Callable

import pandas as pd
from matplotlib.figure import Figure as Canvas

from pmt.publishing import drawing
from pmt.publishing.drawing import Look
from pmt.publishing.items import Table
from pmt.publishing.numbers import percent, significant, span, with_error
from pmt.runtime.targets import Record
from pmt.simulation.regression.statistics import CELL
from pmt.simulation.report.summary import Summary

_AXES = {"mse": "MSE", "seconds": "seconds"}
SYMBOLS = {"epsilon": "ε", "y0": "y₀"}


def pairs_of(summary: Summary, first: str, second: str) -> pd.DataFrame:
    """Return the paired comparisons of `first` against `second`, whichever way they are stored."""
    rows = summary.paired
    straight = rows[(rows["estimator"] == first) & (rows["against"] == second)]
    turned = rows[(rows["estimator"] == second) & (rows["against"] == first)]
    turned = turned.assign(
        estimator=first,
        against=second,
        difference=-turned["difference"],
        ratio=1 / turned["ratio"],
        ratio_mcse=turned["ratio_mcse"] / turned["ratio"] ** 2,
    )
    return pd.concat([straight, turned]) if len(turned) else straight


def _formatter(measure: str) -> Callable[[Record], str]:
    if measure in ("exact", "coverage"):
        return lambda row: percent(row[measure], row[f"{measure}_mcse"])
    if measure in ("mse", "difference", "ratio"):
        return lambda row: with_error(row[measure], row[f"{measure}_mcse"])
    return lambda row: (
        f"{significant(row[f'{measure}_median'])} ({significant(row[f'{measure}_mad'], 2)})"
    )


def cell_table(
    name: str,
    caption: str,
    cells: pd.DataFrame,
    keys: list[str],
    measures: dict[str, str],
    looks: dict[str, Look],
) -> Table:
    """Make a table with a row for each value of `keys`, and `measures` for each estimator."""
    rows = []
    wanted = [
        c for c in cells for m in measures if c in (m, f"{m}_mcse", f"{m}_median", f"{m}_mad")
    ]
    for values, group in cells.groupby(keys, sort=False):
        row: dict[str | tuple[str, str], str] = {
            SYMBOLS.get(key, key): value if isinstance(value, str) else significant(value, 7)
            for key, value in zip(keys, values, strict=True)
        }
        if "y0" in keys and group["epsilon"].iloc[0] == 0:
            row[SYMBOLS["y0"]] = "clean"
        if by_row := "estimator" in keys:
            row["estimator"] = looks[row["estimator"]].label
        row["reps"] = span(group["reps"])
        if cells["failures"].any():
            row["failures"] = str(group["failures"].sum())
        for record in group.to_dict("records"):
            for measure, heading in measures.items():
                if not (measure == "difference" and pd.isna(record[measure])):
                    label = looks[record["estimator"]].label
                    column = heading if by_row else (label, heading) if heading else label
                    row[column] = _formatter(measure)(record)
        rows.append(row)
    data = cells[[*CELL, "estimator", "reps", "failures", *wanted]]
    return Table(name, caption, pd.DataFrame(rows).fillna(""), data)


def with_differences(summary: Summary, cells: pd.DataFrame, reference: str) -> pd.DataFrame:
    """Add each estimator's paired difference in squared error from `reference`."""
    pairs = pd.concat([pairs_of(summary, name, reference) for name in cells["estimator"].unique()])
    pairs = pairs[[*CELL, "estimator", "difference", "difference_mcse"]]
    kinds = cells.dtypes[CELL].to_dict() | dict.fromkeys(pairs.columns[-2:], float)
    return cells.merge(pairs.astype(kinds), "left", [*CELL, "estimator"])


def draw_grid(cells: pd.DataFrame, y: str, looks: dict[str, Look], title: str) -> Canvas:
    """Draw `y` against y0, with a row for each n and a column for each epsilon."""
    ns, epsilons = sorted(set(cells["n"])), sorted(set(cells["epsilon"]))
    figure, axes = drawing.panels(len(ns), len(epsilons), sharex=True, sharey="row")
    for (n, epsilon), panel in cells.groupby(["n", "epsilon"]):
        ax = axes[ns.index(n), epsilons.index(epsilon)]
        drawing.curves(ax, panel, "y0", y, looks)
        ax.set_title(f"n = {n}, ε = {epsilon:g}")
    drawing.y0_axis(axes[0, 0], cells["y0"])
    for ax, n in zip(axes[:, 0], ns, strict=True):
        drawing.log_axis(ax, "y", cells[y][cells["n"] == n])
        ax.set_ylabel(_AXES[y])
    for ax in axes[-1]:
        ax.set_xlabel("y₀")
    return drawing.finish(figure, cells, looks, title)
