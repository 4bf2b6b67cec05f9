"""Results that were published earlier, beside those of one's own estimators."""

import contextlib
import dataclasses
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.define import grid
from pmt.simulation.define.entries import REGRESSION, Entry
from pmt.simulation.summaries.summary import Summary

_SUFFIX = "_published"
_NOTE = (
    "Estimators marked (published) are taken from the published summary, and were not computed "
    "again. Their errors are not paired with yours, and their times are left out. For those, run "
    "one of them beside yours."
)


def read(folder: Path) -> list[Summary]:
    """Return the regression studies in a folder `results/`, or in the folder that holds it."""
    results = folder / "results" if (folder / "results").is_dir() else folder
    files = [results / "provenance.json", *sorted(results.glob("*/provenance.json"))]
    with_cells = (file.parent for file in files if (file.parent / "estimates.csv").exists())
    found = [Summary.read(each) for each in dict.fromkeys([results, *with_cells])]
    return [summary for summary in found if summary and summary.kind == REGRESSION]


def _design(setting: Record) -> object:
    """Return what decides a setting's distribution: our design's fields, or else its id."""
    if str(setting["arguments"].get("_target_")).endswith(".PoissonDesign"):
        with contextlib.suppress(Exception):  # its grid may hold an argument that it needs
            design = Entry(**setting).build()
            if type(design).__module__.startswith("pmt."):
                return grid.plain(dataclasses.asdict(design))
    return setting["id"]


def _counterparts(ours: Summary, published: Summary) -> dict[str, str]:
    """Return the published setting with the same design as each of ours; by name if several."""
    theirs = {
        name: _design(setting)
        for name, setting in published.provenance["settings"].items()
        if not published.factors(name)
    }
    found = {}
    for name, setting in ours.provenance["settings"].items():
        design = _design(setting)
        if not ours.factors(name) and (alike := [k for k in theirs if theirs[k] == design]):
            found[name] = name if name in alike else alike[0]
    return found


def _beside(ours: Summary, published: Summary) -> Summary:
    """Add the published estimators in those of our cells that have the very same design."""
    computed, theirs = (summary.provenance["estimators"] for summary in (ours, published))
    own = [name for name, entry in computed.items() if not entry["study"].get("is_published")]
    keys, entries = published.of([]).keys, Record()

    def name_of(name: str) -> str:
        return name + _SUFFIX if name in own else name

    def stands_for(name: str) -> str:
        """Return the published estimator that one of ours makes needless, or else nothing."""
        if name not in own:  # it comes from another part of the published results
            return name.removesuffix(_SUFFIX)
        return name if name in theirs and computed[name]["id"] == theirs[name]["id"] else ""

    added: dict[str, list[pd.DataFrame]] = {"cells": [ours.cells], "estimates": [ours.estimates]}
    for name, counterpart in _counterparts(ours, published).items():
        cells = ours.of([name]).cells.astype(published.cells.dtypes[keys].to_dict())
        held = cells.assign(estimator=cells["estimator"].map(stands_for))
        for table, parts in added.items():
            if len(rows := getattr(published.of([counterpart]), table)):
                rows = rows.assign(setting=name).merge(cells[keys].drop_duplicates())
                places = pd.MultiIndex.from_frame(rows[[*keys, "estimator"]])
                rows = rows[~places.isin(pd.MultiIndex.from_frame(held[[*keys, "estimator"]]))]
                entries |= {k: theirs[k] for k in rows["estimator"].unique()}
                rows = rows.assign(estimator=rows["estimator"].map(name_of))
                parts.append(rows.assign(seconds=np.nan) if table == "cells" else rows)
    if not entries:
        return ours
    for name, entry in entries.items():
        label = f"{entry['study'].get('label', name)} (published)"
        study = entry["study"] | {"label": label, "is_published": True}
        computed = computed | {name_of(name): entry | {"name": name_of(name), "study": study}}
    tables = {table: pd.concat(parts, ignore_index=True) for table, parts in added.items()}
    provenance = ours.provenance | {"estimators": computed, "published": _NOTE}
    return replace(ours, provenance=provenance, **tables)  # type: ignore[arg-type]


def beside(ours: Summary, folder: Path, *, is_required: bool) -> Summary:
    """Add the estimators that a `folder` has published for our cells.

    Unless that `is_required`, they are added only beside an estimator that they lack.
    """
    parts = read(folder.expanduser()) if ours.kind == REGRESSION or is_required else []
    known = {name for part in parts for name in part.provenance["estimators"]}
    if not is_required and set(ours.provenance["estimators"]) <= known:
        return ours
    both, how = ours, (ours.kind, ours.level, ours.unconverged)
    for part in (part for part in parts if (part.kind, part.level, part.unconverged) == how):
        both = _beside(both, part)
    if is_required and not parts:
        raise UserError(f"published={folder} has no results/summary.csv.")
    if is_required and both is ours and not set(ours.provenance["estimators"]) >= known:
        raise UserError(
            f"{folder} has published nothing for these cells. The design, n, p, epsilon and y0 "
            "must be the same, and so must level and unconverged."
        )
    return both
