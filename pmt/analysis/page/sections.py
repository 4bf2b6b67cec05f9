"""An answer as the sections of a page."""

import html
from functools import partial

import pandas as pd

from pmt.analysis.findings import INTERACTION, MATTERS, PERHAPS, Findings
from pmt.analysis.page import forest, model_figures, wording
from pmt.reporting.items import Figure, Section
from pmt.reporting.numbers import significant
from pmt.reporting.page import render_page
from pmt.reporting.table import Table

_UNFOLDED_RATIOS = 15
_SHOWN_ROWS, _SHOWN_VARIABLES = 200, 60


def _p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else significant(value, 2 + (0.0495 <= value < 0.05))


def variable_table(variables: pd.DataFrame, name: str) -> Table:
    """Return a line for each variable, with its `effect` in words. `name` is a ratio's."""
    first = variables.head(_SHOWN_VARIABLES)
    shown = first[["variable", "verdict"]].assign(
        **{
            f"effect, as a {name} (95% interval)": first["effect"].fillna(""),
            "p": first["p_value"].map(_p_value),
            "adjusted p": first["p_adjusted"].map(_p_value),
        }
    )
    caption = (
        "Each variable, tested as a whole. One matters if it is significant at 5% after Holm's "
        "correction for their number, and perhaps does if only before it."
    )
    if len(variables) > len(first):
        caption += f" The first {len(first)}; variables.csv has all."
    return Table("case_variables", caption, shown, variables, prose=True, graded=(MATTERS, PERHAPS))


def ratio_table(ratios: pd.DataFrame, name: str, *, with_ml: bool) -> Table:
    """Return the table with a line for each term's ratio and interval; `with_ml`, also ML's."""
    first = ratios.head(_SHOWN_ROWS)
    shown = first[["term", "contrast"]].copy()
    for prefix, heading in [("", f"{name} (95% interval)"), ("ml_", "with every row")][
        : 1 + with_ml
    ]:
        ends = (first[f"{prefix}{end}"] for end in ("rate_ratio", "lower", "upper"))
        shown[heading] = list(map(wording.interval, *ends))
    caption = "Every term. Each interval is for its own term, with no correction for their number."
    if len(ratios) > len(first):
        caption += f" The first {len(first)}; rate_ratios.csv has all."
    return Table("case_rate_ratios", caption, shown, ratios, prose=True)


def forest_figure(ratios: pd.DataFrame, name: str, *, with_ml: bool) -> list[Figure | Table]:
    """Return the figure of the ratios, if there are any that it can show."""
    if (rows := forest.forest_rows(ratios)).empty:
        return []
    caption = f"{name.capitalize()}s with their 95% intervals" + (
        ", apart from curves, large factors and the least clear" if len(rows) < len(ratios) else ""
    )
    return [
        Figure(
            "case_forest", f"{caption}.", partial(forest.draw_forest, rows, name, with_ml=with_ml)
        )
    ]


def _effects(findings: Findings) -> list[Figure | Table]:
    variables, shown = findings["variables"], len(findings["curves"])
    tested = variables["p_value"][variables["kind"] != INTERACTION].count()
    caption = (
        "The mean count of the table if every row had each value of one variable, with a 95% band."
        + (f" These are {shown} of the variables." if tested > shown else "")
    )
    draw = partial(model_figures.draw_effects, findings)
    return [Figure("case_effects", caption, draw)] if shown else []


def _discoveries(findings: Findings) -> list[Figure | Table]:
    if not (found := findings["discoveries"]) or found["variables"].empty:
        return []
    table = found["variables"]
    shown = table.assign(probability=table["probability"].map("{:.2f}".format))
    caption = "The discoveries of the robust model, each with its probability of mattering."
    return [Table("case_discoveries", caption, shown, table)]


def _checks(findings: Findings) -> Section:
    caption = (
        "If the distribution fits the rows that belong, the bars end near 0, the curve stays in "
        "its band, and the quartiles follow the dotted lines. "
        "The tests need only the mean to be right."
    )
    draw = partial(model_figures.draw_checks, findings["fitted"])
    return Section("How the model fits", "", [Figure("case_checks", caption, draw)])


def _rows(rows: pd.DataFrame) -> Section:
    shown = rows.head(_SHOWN_ROWS)
    why = shown["reason"] + (" along " + shown["column"]).where(shown["column"] != "", "")
    shown = shown[["line"]].assign(
        count=shown["count"].map("{:,.0f}".format),
        expected=shown["expected"].map(wording.count),
        why=why,
    )
    caption = "Check these lines of the table. A row can be unusual and still be right."
    if len(rows) > _SHOWN_ROWS:
        caption += f" The first {_SHOWN_ROWS}; set_aside_rows.csv has all."
    return Section("Rows that do not belong", "", [Table("case_set_aside", caption, shown, rows)])


def described(findings: Findings) -> pd.DataFrame:
    """Return the variables, each with its `effect` in words."""
    variables = findings["variables"]
    return variables.assign(effect=variables["variable"].map(wording.descriptions(findings)))


def sections(findings: Findings) -> list[Section]:
    """Return all but the comparison of estimators."""
    ratios, with_ml = findings["ratios"], len(findings["set_aside"]) > 0
    name = wording.ratio_name(is_binary=findings["is_binary"])
    hints = [f"Caution: {line}" for line in findings["hints"]]
    items = [*_discoveries(findings), variable_table(described(findings), name)]
    shown = [
        *forest_figure(ratios, name, with_ml=with_ml),
        ratio_table(ratios, name, with_ml=with_ml),
    ]
    return [
        Section("The answer", "\n".join(wording.paragraphs(findings)), items, notices=hints),
        Section("Effects", "", _effects(findings)),
        *([] if findings["is_binary"] else [_checks(findings)]),
        Section(f"{name.capitalize()}s", "", shown, folded=len(ratios) > _UNFOLDED_RATIOS),
        *([_rows(findings["set_aside"])] if with_ml else []),
        Section("How the table was read", "\n".join(findings["account"]), stands_alone=True),
    ]


def heading(findings: Findings) -> tuple[str, str]:
    """Return the title, and the lead. Its lines after the first stand out."""
    return f"What explains {findings['response']}?", "\n".join(["", *wording.headline(findings)])


def for_notebook(findings: Findings) -> str:
    """Return the page in a frame, so that its style stays its own."""
    text = render_page(*heading(findings), sections(findings), lambda figure: figure.render()[0])
    style = "width: 100%; height: 48rem; border: 0"
    return f'<iframe srcdoc="{html.escape(text)}" style="{style}"></iframe>'
