"""The report's sections on the paper's example: what the paper shows, and what we add."""

import re
from dataclasses import replace
from functools import partial

from experiments.comparison.figures import draw_held_out
from experiments.comparison.results import CaseResults
from pmt.reporting.items import Figure, Section
from pmt.reporting.table import Table

_PAPERS = ["ml", "ml_lasso", "ml_ridge", "mt", "mt_lasso", "mt_ridge"]
_ADVICE = re.compile(r"(Use|Try|Pass|Give|Raise|Add|Name|See) |.*(\w=\S|pmt\.|--\w)")


def _without_advice(text: str) -> str:
    """Drop the sentences that tell a user which argument to change."""
    lines = (re.split(r"(?<=\.) (?=[A-Z])", line) for line in text.splitlines())
    return "\n".join(" ".join(k for k in line if not _ADVICE.match(k)) for line in lines)


def as_in_the_paper(case: CaseResults) -> Section:
    """Return the counterparts of the example's figure and table, and the paper's numbers."""
    items: list[Figure | Table] = []
    held_out = case.held_out[case.held_out["estimator"].isin(_PAPERS)]
    if len(held_out):
        draw = partial(draw_held_out, held_out[["estimator", "split", "residual"]], case.looks)
        caption = (
            "The median absolute deviance residual of the held-out stays. A point is one split, "
            "and the bar their median."
        )
        items.append(Figure("case_paper_residuals", caption, draw))
    lassos = replace(case, coefficients=case.coefficients.filter(["term", *_PAPERS]))
    items.append(replace(lassos.coefficient_table(), name="case_paper_coefficients"))
    text = (
        "The response is the days in hospital, less two, of the patients with chronic obstructive "
        f"pulmonary disease. The data are from {case.provenance['account'][0]}\n"
        "The tuning here differs from the simulation's, since that comes closest to the paper's "
        "table: ML is tuned by cross-validation with the one-standard-error rule, and MT by the "
        "criterion as printed, without calibration."
    )
    return Section("Hospital stays (RHC)", text, items)


def additions(case: CaseResults) -> list[Section]:
    """Return our comparison of estimators, our answer, and how the table was read."""
    sections = [
        case.comparison_section("Hospital stays, by more measures"),
        case.answer_section("Hospital stays, as pmt analyse explains them"),
        case.reading_section("Hospital stays, as they were read"),
    ]
    return [
        replace(k, text=_without_advice(k.text), notices=list(map(_without_advice, k.notices)))
        for k in sections
    ]
