"""An answer as the sections of a page."""

import html
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from pmt.analysis import figures, model_figures, wording
from pmt.analysis.terms import INTERACTION
from pmt.analysis.verdicts import MATTERS, PERHAPS
from pmt.publishing.items import Figure, Section, Table
from pmt.publishing.numbers import significant
from pmt.publishing.page import render_page

if TYPE_CHECKING:
    from pmt.analysis.answer import Answer

_UNFOLDED_RATIOS = 15
_MOST_EFFECTS, _SHOWN_ROWS, _SHOWN_VARIABLES = 9, 200, 60


def _p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else significant(value, 2 + (0.0495 <= value < 0.05))


def variable_table(variables: pd.DataFrame) -> Table:
    """Return a line for each variable. They have their `effect` in words."""
    own = variables.head(_SHOWN_VARIABLES)
    shown = own[["variable", "verdict"]].assign(
        **{
            "effect, as a rate ratio (95% interval)": own["effect"].fillna(""),
            "p": own["p_value"].map(_p_value),
            "adjusted p": own["p_adjusted"].map(_p_value),
        }
    )
    caption = (
        "Each variable, tested as a whole. One matters if it is significant at 5% after Holm's "
        "correction for their number, and perhaps does if only before it."
    )
    caption += f" The first {len(own)}; variables.csv has all." * (len(variables) > len(own))
    return Table("case_variables", caption, shown, variables, prose=True, graded=(MATTERS, PERHAPS))


def ratio_table(ratios: pd.DataFrame, *, with_ml: bool) -> Table:
    """Return a line for each term."""
    own = ratios.head(_SHOWN_ROWS)
    shown = own[["term", "contrast"]].copy()
    for prefix, heading in [("", "rate ratio (95% interval)"), ("ml_", "with every row")][
        : 1 + with_ml
    ]:
        ends = (own[f"{prefix}{name}"] for name in ("rate_ratio", "lower", "upper"))
        shown[heading] = list(map(wording.interval, *ends))
    caption = "Every term. Each interval is for its own term, with no correction for their number."
    caption += f" The first {len(own)}; rate_ratios.csv has all." * (len(ratios) > len(own))
    return Table("case_rate_ratios", caption, shown, ratios, prose=True)


def forest(ratios: pd.DataFrame, *, with_ml: bool) -> list[Figure | Table]:
    """Return the figure of the ratios, if there are any that it can show."""
    if (rows := figures.forest_rows(ratios)).empty:
        return []
    caption = (
        "Rate ratios with their 95% intervals"
        + ", apart from curves, large factors and the least clear" * (len(rows) < len(ratios))
    )
    return [
        Figure("case_forest", f"{caption}.", partial(figures.draw_forest, rows, with_ml=with_ml))
    ]


def _effects(answer: "Answer") -> list[Figure | Table]:
    effects = {own.name: own for own in answer._analysis.effects}
    rows = answer.variables[answer.variables["kind"] != INTERACTION].dropna(subset="p_value")
    shown = [(effects[row.variable], row.verdict) for row in rows.head(_MOST_EFFECTS).itertuples()]
    caption = (
        "The mean count of the table if every row had each value of one variable, with a 95% band."
        + f" These are the {_MOST_EFFECTS} clearest." * (len(rows) > _MOST_EFFECTS)
    )
    draw = partial(model_figures.draw_effects, shown, answer._analysis.fit.data.response)
    return [Figure("case_effects", caption, draw)] if shown else []


def _checks(answer: "Answer") -> Section:
    caption = (
        "If the distribution fits the rows that belong, the bars end near 0, the curve stays in "
        "its band, and the quartiles follow the dotted lines. "
        "The tests need only the mean to be right."
    )
    draw = partial(model_figures.draw_checks, answer._analysis.fit)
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
    caption += f" The first {_SHOWN_ROWS}; set_aside_rows.csv has all." * (len(rows) > _SHOWN_ROWS)
    return Section("Rows that do not belong", "", [Table("case_set_aside", caption, shown, rows)])


def described(answer: "Answer") -> pd.DataFrame:
    """Return the variables, each with its `effect` in words."""
    return answer.variables.assign(effect=answer.variables["variable"].map(answer._descriptions))


def sections(answer: "Answer") -> list[Section]:
    """Return all but the comparison of estimators."""
    data, with_ml = answer._analysis.fit.data, len(answer.set_aside) > 0
    hints = [f"Caution: {line}" for line in answer._hints]
    items: list[Figure | Table] = [variable_table(described(answer))]
    account = [line for line in data.account if line not in data.hints]
    ratios = [*forest(answer.ratios, with_ml=with_ml), ratio_table(answer.ratios, with_ml=with_ml)]
    return [
        Section("The answer", "\n".join(answer._paragraphs), items, notices=hints),
        Section("Effects", "", _effects(answer)),
        _checks(answer),
        Section("Rate ratios", "", ratios, folded=len(answer.ratios) > _UNFOLDED_RATIOS),
        *([_rows(answer.set_aside)] if with_ml else []),
        Section("How the table was read", "\n".join(account), has_own_text=True),
    ]


def heading(answer: "Answer") -> tuple[str, str]:
    """Return the title, and the lead. Its lines after the first stand out."""
    return f"What explains {answer._analysis.fit.data.response}?", "\n".join(
        ["", *answer._headline]
    )


def for_notebook(answer: "Answer") -> str:
    """Return the page in a frame, so that its style stays its own."""
    text = render_page(*heading(answer), sections(answer), lambda figure: figure.render()[0])
    style = "width: 100%; height: 48rem; border: 0"
    return f'<iframe srcdoc="{html.escape(text)}" style="{style}"></iframe>'
