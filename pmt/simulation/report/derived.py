"""Measures that follow from others: the ratio to one estimator's, and the worst over a factor."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pmt._runtime.errors import unknown
from pmt.exceptions import UserError
from pmt.simulation.report.measures import Shown
from pmt.simulation.report.views import View, as_levels, select

_DRAWS = 2000  # from which the error of a maximum is found, to about 2%


def _places(rows: pd.DataFrame, keys: list[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(pd.DataFrame({k: as_levels(rows[k]).astype(str) for k in keys}))


def _with_errors(view: View, measures: Sequence[str]) -> None:
    for measure in (name for name in measures if f"{name}_mcse" not in view.rows):
        raise UserError(f"{measure} has no Monte Carlo error. Use its mean instead.")


def relative(view: View, measures: Sequence[str], reference: str) -> View:
    """Return the view with each measure divided by the `reference` estimator's in the same cell.

    The errors are paired where the two were fitted here, to the same samples.
    """
    summary, rows, keys = view.summary, view.rows.copy(), view.summary.keys_of(view.rows)
    if reference not in summary.provenance["estimators"]:
        raise unknown("estimator", reference, summary.provenance["estimators"])
    _with_errors(view, measures)
    every, derived = select(summary, by_term="term" in keys).rows, dict(view.derived)
    theirs = every[every["_variant"] == reference]
    theirs = (
        theirs.set_axis(_places(theirs, keys)).reindex(_places(rows, keys)).set_axis(rows.index)
    )
    is_reference, are_paired = rows["_variant"] == reference, True
    for measure, error in ((name, f"{name}_mcse") for name in measures):
        below = theirs[measure].where(theirs[measure] != 0)
        ratios = rows[measure] / below
        errors = np.hypot(rows[error], ratios * theirs[error]) / below.abs()
        is_paired = is_reference | ratios.isna()
        for name in rows["_variant"].unique() if measure in summary.paired else ():
            pairs, own = (
                summary.pairs_of(name, reference, measure),
                rows.index[rows["_variant"] == name],
            )
            if len(pairs) and set(keys) <= set(pairs):
                pairs = pairs.set_axis(_places(pairs, keys)).reindex(_places(rows.loc[own], keys))
                found = pairs.set_axis(own).dropna(subset="ratio")
                ratios[found.index], errors[found.index] = found["ratio"], found["ratio_mcse"]
                is_paired[found.index] = True
        rows[measure], rows[error] = ratios.where(below.notna()), errors.mask(is_reference, 0.0)
        shown, are_paired = view.shown(measure), are_paired and bool(is_paired.all())
        label = summary.provenance["estimators"][reference]["study"].get("label", reference)
        noun = f"{shown.noun} over {view.labels.get(reference, label)}'s"
        derived[measure] = Shown(noun, shown.best if shown.best != "nearest" else None, nominal=1.0)
    if rows[list(measures)].isna().all(axis=None):
        raise UserError(f"{reference} has no {measures[0]} other than 0 in these cells.")
    note = "The errors are paired." if are_paired else "Not all the errors are paired."
    found_view = replace(view, rows=rows, derived=derived, notes=(*view.notes, note))
    return replace(found_view, summary=replace(summary, paired={})).having(*measures)


def _error_of_the_largest(values: np.ndarray, errors: np.ndarray) -> float:
    """Return the root mean squared error of the largest of some estimates, its bias included.

    It is that for independent estimates, or that of the largest alone if this is more.
    """
    own = errors[values.argmax()]
    if not np.isfinite([*values, *errors]).all():
        return float(own)
    values, errors = np.unique([values, errors], axis=1)  # equal ones come from the same fits
    draws = values + errors * np.random.default_rng(0).normal(size=(_DRAWS, len(values)))
    return float(max(own, np.sqrt(np.mean((draws.max(axis=1) - values.max()) ** 2))))


def worst(view: View, measures: Sequence[str], factor: str) -> View:
    """Return the view of each measure's worst value over the levels of a factor."""
    if factor not in view.levels or factor in ("estimator", "setting"):
        raise unknown("factor", factor, view.levels.columns.drop(["estimator", "setting"]))
    _with_errors(view, measures)
    levels, derived = view.levels.drop(columns=factor), dict(view.derived)
    cells = levels.groupby(list(levels), sort=False, dropna=False, observed=True).ngroup()
    kept = view.rows["reps"].groupby(cells).idxmin().sort_values()  # it stands for the others
    rows = view.rows.loc[kept].assign(**{factor: np.nan})
    rows["failures"] = view.rows["failures"].groupby(cells).transform("sum")
    for measure, error in ((name, f"{name}_mcse") for name in measures):
        losses = view.losses(measure, view.shown(measure).best or "lowest")[0].dropna()
        for cell, some in losses.groupby(cells):
            rows.loc[kept[cell], measure] = view.rows.loc[some.idxmax(), measure]
            errors = view.rows.loc[some.index, error].to_numpy(float)
            rows.loc[kept[cell], error] = _error_of_the_largest(some.to_numpy(float), errors)
        noun = f"worst {view.shown(measure).noun} over {view.name(factor)}"
        derived[measure] = view.shown(measure)._replace(noun=noun)
    note = "The errors allow for taking the worst."
    summary = replace(view.summary, paired={})
    return replace(
        view,
        summary=summary,
        rows=rows,
        levels=levels.loc[kept],
        derived=derived,
        notes=(*view.notes, note),
    )
