"""What was simulated: the aims, data, estimands, methods and performance measures (ADEMP).

Morris, White and Crowther (2019) propose that structure for planning and reporting a study.
"""

import math
from collections.abc import Container, Iterable

import numpy as np
import pandas as pd
from scipy import special

from pmt._runtime.targets import Record
from pmt.reporting.numbers import significant, span
from pmt.reporting.table import Table
from pmt.simulation.define.entries import PER_SAMPLE, REGRESSION
from pmt.simulation.define.grid import label
from pmt.simulation.report.views import View, measures_of
from pmt.simulation.summaries.lines import GIVEN
from pmt.simulation.summaries.summary import UNCONVERGED

_MEANINGS = {
    "n": "the number of rows n",
    "p": "the number of covariates p",
    "epsilon": "the share of outliers ε",
    "y0": "the size of the outliers y₀",
}
_INTERVALS = {GIVEN: "the method's own limits", "t": "t quantiles", "normal": "normal quantiles"}
_MOST_TERMS = 12


def listed(words: Iterable[str]) -> str:
    """Join words as a sentence would."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def code_and_arguments(entry: Record, varied: Container[str] = ()) -> tuple[str, str]:
    """Describe an entry, without those arguments that are `varied` as factors."""
    arguments = entry["arguments"]
    hidden = (k for k in arguments if k in varied or f"design_{k}" in varied or k[0] == "_")
    shown = {key: arguments[key] for key in arguments.keys() - {*hidden, "uses_pmt"}}
    text = "; ".join(f"{key} = {label(shown[key])}" for key in arguments if key in shown)
    return arguments.get("_target_") or arguments.get("_object_", ""), text.replace('"', "")


def _setting(view: View) -> Record:
    return view.summary.provenance["settings"][view.of("setting")[0]]  # type: ignore[no-any-return]


def factors(view: View) -> dict[str, str]:
    """Return the levels of each factor of a setting, under a name that says what it is."""
    meanings = _MEANINGS if view.summary.kind == REGRESSION else {}
    keys = (key for key in view.levels if key not in ("setting", "estimator", "term"))
    return {meanings.get(key, key): ", ".join(view.of(key)) for key in keys if view.of(key)}


def _data(cells: View) -> str:
    setting, provenance, rows = _setting(cells), cells.summary.provenance, cells.rows
    code, arguments = code_and_arguments(setting, cells.summary.factors())
    parts = [setting["study"].get("description", "")]
    if (name := code.rpartition(".")[2]).isidentifier():
        given = f", with {arguments}" if arguments else ""
        parts.append(f"The code that draws the data is named {name}{given}.")
    count = len(rows.drop_duplicates(cells.summary.keys))
    if levels := factors(cells):
        crossed = math.prod(len(cells.of(key)) for key in cells.varying if key != "term")
        named = listed(f"{name} ({texts})" for name, texts in levels.items())
        how = "Fully crossed, they give" if crossed == count else "Their combinations make"
        cells_made = f"{how} {count} cell{'s' if count > 1 else ''}."
        parts.append(
            f"The factors are {named}. {cells_made}"
            if len(levels) > 1
            else f"The factor is {named}."
        )
    parts.append(f"Each cell has {span(rows['reps'])} replications.")
    if targets := provenance.get("mcse"):
        wanted = listed(f"{value:g} for the {cells.shown(k).noun}" for k, value in targets.items())
        parts.append(
            f"A cell was run until its Monte Carlo standard error was at most {wanted}, "
            "or its replications ran out."
        )
    if provenance["seed"] is not None:
        shared = provenance.get("published") or "Every method is applied to the same samples."
        parts.append(f"The seed is {provenance['seed']}. {shared}")
    return " ".join(filter(None, parts))


def _value(view: View, name: str) -> str:
    """Describe the "truth" or the "null_value" of one term."""
    values = view.rows[name].dropna()
    if name in _setting(view)["study"].get(PER_SAMPLE, ()):
        return "computed from each sample"
    if values.nunique() <= 1:
        return significant(values.iloc[0], 4) if len(values) else "not given"
    for key in view.varying:
        if np.array_equal(view.rows[key][values.index], values):
            return f"the factor {key}"
    return f"from {significant(values.min())} to {significant(values.max())}, by cell"


def _estimands(terms: View) -> str:
    if not len(terms.rows):
        return "The intercept and the slopes."
    if "term" not in terms.levels:
        text = f"The true value is {_value(terms, 'truth')}."
    else:
        names = [name for name in terms.of("term") if name]
        parts = (terms.only(terms.levels["term"] == name) for name in names[:_MOST_TERMS])
        text = "; ".join(f"{part.of('term')[0]}: {_value(part, 'truth')}" for part in parts)
        more = "; and more" if len(names) > _MOST_TERMS else ""
        text = f"The terms and their true values are {text}{more}."
    if terms.summary.is_regression:
        others = " The other slopes are zero." if terms.summary.kind == REGRESSION else ""
        text = f"The intercept and the slopes. {text}{others}"
    if terms.rows["rejection"].notna().any():
        text += f" Under the null hypothesis the value is {_value(terms, 'null_value')}."
    return text


def _methods(cells: View) -> str:
    parts = []
    for name in cells.of("estimator"):
        entry = cells.summary.provenance["estimators"][name]
        code, arguments = code_and_arguments(entry)
        how = "; ".join(
            filter(None, [code * (code.lower() not in (name.lower(), "<lambda>")), arguments])
        )
        text = entry["study"].get("description", "")
        if entry["study"].get("oracle"):
            text += " It is given the true variables and the sample without outliers."
        heading = cells.looks[name].label + (f" ({how})" if how else "")
        parts.append(f"{heading}: {text.strip()}" if text else f"{heading}.")
    return " ".join(parts)


def how_intervals(terms: View) -> str:
    """Say at which level the intervals are, and where they come from."""
    rows = terms.rows.dropna(subset="interval")
    sources = [
        f"{_INTERVALS[how]} for {listed(terms.looks[k].label for k in names.unique())}"
        for how, names in rows.groupby("interval", sort=False)["estimator"]
    ]
    text = f"Intervals have the level {100 * terms.summary.level:g}%"
    if terms.summary.is_regression:
        reach = special.ndtri(0.5 + terms.summary.level / 2)
        return f"{text}: {reach:.2f} standard errors either side, or [0, 0] for a dropped variable."
    return f"{text}{', from ' if sources else ''}{'; '.join(sources)}."


def _performance(cells: View, terms: View, reported: Container[str]) -> str:
    names = dict.fromkeys([*measures_of(cells.rows), *measures_of(terms.rows)])
    nouns = [cells.shown(name).noun for name in names if name in reported]
    parts = [f"{listed(nouns or ['nothing'])}, each with its Monte Carlo standard error."]
    parts[0] = parts[0][0].upper() + parts[0][1:]
    if cells.summary.is_regression:
        parts.append("The MSE is the mean summed squared error of the intercept and the slopes.")
    if "coverage" in names:
        parts.append(how_intervals(terms))
    if "rejection" in names and "rejection" in reported:
        parts.append(f"Tests are at the {100 * (1 - cells.summary.level):.4g}% level.")
    parts.append("Failed fits are counted and left out.")
    return " ".join([*parts, UNCONVERGED[cells.summary.unconverged]])


def description(cells: View, terms: View, reported: Container[str], name: str) -> Table:
    """Return the ADEMP description of one setting, whose report shows the `reported` measures."""
    labels = [cells.looks[estimator].label for estimator in cells.of("estimator")]
    varied = [cells.name(key) for key in cells.varying if key != "term"]
    aim = f"To {'compare' if len(labels) > 1 else 'evaluate'} {listed(labels)}"
    aim += f", over the levels of {listed(varied)}." if varied else "."
    parts = {
        "Aims": str(_setting(cells)["study"].get("aim", aim)),
        "Data-generating mechanisms": _data(cells),
        "Estimands": _estimands(terms),
        "Methods": _methods(cells),
        "Performance measures": _performance(cells, terms, reported),
    }
    rows = pd.DataFrame(parts.items(), columns=["part", "description"])
    caption = f"The plan of the study (ADEMP): {cells.level('setting', cells.of('setting')[0])}."
    return Table(name, caption, rows, rows, prose=True)
