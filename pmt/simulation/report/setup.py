"""The parts of a report that say what was simulated, and what went wrong."""

from collections.abc import Iterator

import pandas as pd

from pmt.publishing.drawing import Look
from pmt.publishing.items import Figure, Section, Table
from pmt.runtime.targets import Record
from pmt.simulation.report.layout import code_and_arguments, level_text
from pmt.simulation.report.summary import Summary
from pmt.simulation.run.ledger import ANY_NUMBER

_SHOWN_CAUSES = 50


def prose_table(name: str, caption: str, rows: list[Record]) -> Table:
    """Return a table of text, without the columns that have none."""
    table = pd.DataFrame(rows)
    table = table.loc[:, (table != "").any()]
    return Table(name, caption, table, table, prose=True)


def section(
    summary: Summary, settings: list[Record], looks: dict[str, Look], text: str = ""
) -> Section:
    """Describe the settings, a row each, and the estimators."""
    estimators = []
    for name, look in looks.items():
        code, arguments = code_and_arguments(summary.provenance["estimators"][name])
        estimators.append({"estimator": look.label, "code": code, "arguments": arguments})
    prefix = "" if summary.kind == "regression" else "own_"
    tables: list[Figure | Table] = [
        prose_table(f"{prefix}settings", "The settings.", settings),
        prose_table(f"{prefix}estimators", "The estimators.", estimators),
    ]
    shared = (
        summary.provenance.get("published") or "Every estimator was fitted to the same samples."
    )
    text = f"{shared} The seed is {summary.provenance['seed']}. {text}"
    return Section("What was simulated", text.strip(), tables)


def messages(summary: Summary, name: str = "messages") -> Iterator[Table]:
    """Yield the table of the distinct causes of failure, if there are any."""
    if not len(rows := summary.messages):
        return
    places = rows[[*summary.keys, "rep"]].to_dict("records")
    first = [
        " ".join(f"{k}={level_text(v)}" for k, v in at.items() if pd.notna(v)) for at in places
    ]
    causes = rows["message"].str.replace(ANY_NUMBER, "#", regex=True)
    groups = rows.assign(first=first, cause=causes).groupby(["estimator", "status", "cause"])
    data = groups.agg(
        message=("message", "first"), fits=("count", "sum"), example=("first", "first")
    )
    data = data.reset_index().drop(columns="cause")
    data = data.sort_values("fits", ascending=False, kind="stable")
    data = data.sort_values("status", key=lambda status: status == "warned", kind="stable")
    caption = (
        "Why fits failed, did not converge or warned. Messages that differ only in their numbers "
        "count as one. retry=true computes the failed fits again."
    )
    yield Table(name, caption, data.head(_SHOWN_CAUSES).astype(str), data, prose=True)
