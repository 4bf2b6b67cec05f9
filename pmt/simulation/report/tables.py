"""Tables of measures, with the estimators side by side or one below the other."""

import math
import warnings
from collections.abc import Sequence

import pandas as pd

from pmt._runtime.errors import unknown
from pmt.reporting.numbers import (
    PARTIAL,
    can_be_best,
    fits_behind,
    is_partial,
    percent,
    significant,
    span,
    with_error,
)
from pmt.reporting.table import Table
from pmt.simulation.report.views import View, level_text
from pmt.simulation.summaries.summary import UNCONVERGED

_BOLD = {"lowest": "the lowest", "highest": "the highest", "nearest": "the nearest to {nominal}"}
_TIE = 2  # Monte Carlo standard errors of the difference


def _error_column(measure: str, rows: pd.DataFrame) -> str:
    """Return the column that is shown in brackets. For a median it is the MAD."""
    return f"{measure}_mcse" if f"{measure}_mcse" in rows else f"{measure[:-7]}_mad"


def _texts(view: View, measure: str) -> list[str]:
    values, errors = (
        view.rows[k].astype(float) for k in (measure, _error_column(measure, view.rows))
    )
    if str(errors.name).endswith("_mad"):
        return [
            f"{significant(v)} ({significant(e, 2)})" for v, e in zip(values, errors, strict=True)
        ]
    texts = map(percent if view.shown(measure).is_share else with_error, values, errors)
    return ["" if text == "n/a" and measure == "difference" else text for text in texts]


def _marked_texts(view: View, measure: str) -> pd.Series:
    texts = pd.Series(_texts(view, measure), view.rows.index)
    return texts.mask(is_partial(view.rows, measure), texts + f" {PARTIAL}")


def _best(view: View, measure: str, rule: str) -> tuple[set[int], bool]:
    """Return the rows that are best in their cell, or tied; and whether the errors are paired."""
    rows, (losses, signs) = view.rows, view.losses(measure, rule)
    keys = view.summary.keys_of(rows)
    paired, pairs = {}, view.summary.paired.get(measure, pd.DataFrame())
    for pair in pairs.to_dict("records") if ("term" in pairs) == ("term" in rows) else ():
        names = frozenset((pair["estimator"], pair["against"]))
        paired[*(level_text(pair[key]) for key in keys), names] = pair["difference_mcse"]
    errors = rows.get(f"{measure}_mcse", rows[measure] * 0).fillna(0)
    texts, best = pd.Series(_texts(view, measure), rows.index), set()
    competes = can_be_best(rows, measure, view.summary.unconverged) & ~view.is_oracle
    cells, are_paired = [rows[key].map(level_text) for key in keys], bool(paired)
    for cell, rivals in losses[competes & (losses < math.inf)].groupby(cells):
        winner = rivals.idxmin()
        for row, loss in rivals.items():
            independent = errors[row] ** 2 + errors[winner] ** 2
            names = frozenset(rows["_variant"][[row, winner]])
            are_paired &= row == winner or (*cell, names) in paired
            variance = paired.get((*cell, names), math.sqrt(independent)) ** 2
            if signs[row] != signs[winner]:  # then the losses differ by the sum of the values
                variance = max(2 * independent - variance, 0)
            is_printed_alike = texts[row].split()[0] == texts[winner].split()[0]
            if loss - rivals[winner] <= _TIE * math.sqrt(variance) or is_printed_alike:
                best.add(row)
    return best, are_paired


def _bold(view: View, names: Sequence[str], bold: str | None) -> tuple[dict[str, set[int]], str]:
    """Return each measure's rows to set in bold, and the caption's sentence on them."""
    if bold not in (None, "best", "lowest", "highest"):
        raise unknown("rule for bold", bold, ("best", "lowest", "highest"))
    if bold is None or view.rows["_variant"].nunique() < 2:
        return {}, ""
    rules = {k: rule for k in names if (rule := view.shown(k).best if bold == "best" else bold)}
    if not rules:
        warnings.warn(
            f"Nothing is bold, since it is not known which {names[0]} is best. "
            "Give bold='lowest', bold='highest' or bold=None.",
            stacklevel=4,
        )
        return {}, ""
    found, ideals = {name: _best(view, name, rule) for name, rule in rules.items()}, []
    for name, rule in rules.items():
        nominal = view.nominal(name) or 0
        ideals.append(_BOLD[rule].format(nominal=f"{100 * nominal:.4g}%" if nominal else "zero"))
        if rule == "nearest" and name == "rejection":
            ideals[-1] += " under the null hypothesis, and otherwise the highest"
    ideal = ideals[0] if len(set(ideals)) == 1 else "the best"
    is_paired = all(is_paired for _, is_paired in found.values())
    tie = f"within two {'paired ' if is_paired else ''}Monte Carlo standard errors of it"
    oracle = " The oracle does not compete." if view.is_oracle.any() else ""
    text = f" Bold marks {ideal}, and any value {tie}.{oracle}"
    if not all(can_be_best(view.rows, name, view.summary.unconverged).all() for name in rules):
        text += f" A value with {PARTIAL} does not compete."
    return {name: best for name, (best, _) in found.items()}, text


def _bases(view: View, names: Sequence[str]) -> str:
    """Say which measures rest on only some replications; once for those on the same ones."""
    counts = pd.DataFrame({k: fits_behind(view.rows, k).where(view.rows[k].notna()) for k in names})
    text = ""
    for name in counts.T.drop_duplicates().index:
        first, *alike = (view.shown(k).noun for k in names if counts[k].equals(counts[name]))
        text += view.basis(name, first + (f" (like the {', '.join(alike)})" if alike else ""))
    return f"{text} Such values have a {PARTIAL}." if text else ""


def _replications(view: View) -> str:
    """Say how many replications there are; of each estimator, if only those differ in that."""
    reps = view.rows["reps"].groupby(view.levels["estimator"], observed=True).agg(span)
    if reps.nunique() == 1 or not reps.str.isdigit().all():
        return f"{span(view.rows['reps'])} replications"
    usual = reps.mode().iloc[-1]
    own = (f"{count} of {view.looks[name].label}" for name, count in reps[reps != usual].items())
    return f"{usual} replications, but {', '.join(own)}"


def _data(view: View, names: Sequence[str]) -> pd.DataFrame:
    """Return the numbers behind a table, with a row for each cell and estimator."""
    rows = view.rows.assign(estimator=view.rows["_variant"])
    keys = [*(key for key in view.summary.keys_of(rows) if key in view.levels), "estimator"]
    data = rows[
        [*keys, "reps", "failures", *(c for k in names for c in (k, _error_column(k, rows)))]
    ]
    data = data.assign(**{f"{k}_reps": fits_behind(rows, k) for k in names})
    return view.summary.published(data.drop_duplicates(keys).reset_index(drop=True))


def table(
    view: View,
    names: Sequence[str],
    *,
    name: str,
    title: str = "",
    rows: Sequence[str] = (),
    columns: Sequence[str] = ("estimator",),
    bold: str | None = None,
    note: str = "",
) -> Table:
    """Return a table of the measures with these `names`, as far as the view has them.

    It has a column for each measure at each level of `columns`. Factors that vary, but are in
    neither `rows` nor `columns`, are added to the rows.
    """
    names = [measure for measure in names if view.rows[measure].notna().any()]
    view = view.having(*names).spread(columns)
    keys = [*rows, *(k for k in (*view.varying, "estimator") if k not in (*rows, *columns))]
    view = view.sorted_by([*keys, *columns])
    best, on_bold = _bold(view, names, bold)
    nouns = {k: view.shown(k).noun + (" %" if view.shown(k).is_share else "") for k in names}
    lines = (
        view.levels[keys]
        .assign(all=0)
        .groupby([*keys, "all"], sort=False, dropna=False, observed=True)
        .ngroup()
    )
    heads = view.levels[keys][~lines.duplicated()]
    shown = {("", view.name(k)): [view.level(k, text) for text in heads[k]] for k in keys}
    if view.rows["reps"].groupby(view.rows["_variant"]).nunique().max() > 1:
        shown["", "replications"] = list(view.rows["reps"].groupby(lines).agg(span))
    leading, marked = len(shown), set()
    texts = {k: _marked_texts(view, k) for k in names}
    across = view.sorted_by([*columns, *keys]).levels[list(columns)].assign(all="")
    for at, part in across.groupby(list(across), sort=False, observed=True):
        places = [view.place({key: text}) for key, text in zip(columns, at, strict=False)]
        for measure in names:
            *upper, lower = places + ([nouns[measure]] if len(names) > 1 or not places else [])
            column = texts[measure][part.index].set_axis(lines[part.index])
            if any(column):
                marked |= {
                    (lines[row], len(shown)) for row in best.get(measure, set()) & set(part.index)
                }
                heading = (
                    ", ".join(upper),
                    lower + (" " if (", ".join(upper), lower) in shown else ""),
                )
                shown[heading] = list(column.reindex(range(len(heads)), fill_value=""))
    if not title:
        title = ", ".join(view.shown(measure).noun for measure in names)
        title = title[0].upper() + title[1:]
        title += " in percent" if len(names) == 1 and view.shown(names[0]).is_share else ""
    note = " ".join(filter(None, [*view.notes, note]))
    is_median = _error_column(names[0], view.rows).endswith("_mad")
    errors = "medians, with their MAD, unscaled," if is_median else "Monte Carlo standard errors"
    caption = (
        f"{title}{': ' if view.title else ''}{view.title}. {_replications(view)}; "
        f"{errors} in brackets.{on_bold} {note}{' ' if note else ''}"
        f"{UNCONVERGED[view.summary.unconverged]}{_bases(view, names)}"
    )
    frame = pd.DataFrame(
        zip(*shown.values(), strict=True), columns=pd.Index(list(shown), tupleize_cols=False)
    )
    return Table(
        name,
        caption,
        frame,
        _data(view, names),
        keys=leading,
        bold=frozenset(marked),
        formulas=view.formulas,
    )
