"""Add the comparison to the files of an answer."""

from functools import partial

import numpy as np
import pandas as pd

from experiments.comparison import figures, fits
from experiments.comparison.fits import Outcome
from experiments.comparison.results import CaseResults
from pmt.analysis.page.answer_files import COMPARISON_COLUMNS, Files
from pmt.reporting.items import Figure
from pmt.reporting.numbers import significant
from pmt.tables.dataset import Dataset


def _notes(whole: list[Outcome], labels: dict[str, str]) -> list[str]:
    """Return each fit's warnings; one that several share is given once."""
    said: dict[str, list[str]] = {}
    for outcome in whole:
        for text in outcome.messages:
            said.setdefault(text, []).append(
                labels[outcome.estimator] + (" failed" if not outcome.model else "")
            )
    notes = [f"{', '.join(names)}: {text}" for text, names in said.items()]
    for outcome in whole:
        if outcome.model and (size := getattr(outcome.model.family_, "size", None)):
            name = labels[outcome.estimator]
            notes.append(f"{name} is negative binomial, with a size of {significant(size, 2)}.")
    return notes


def add_tables(files: Files, data: Dataset, outcomes: list[Outcome]) -> pd.DataFrame:
    """Fill in the comparison's tables. Return each row's residuals under the paper's rule."""
    entries, whole = files.config["estimators"], [o for o in outcomes if o.split == 0]
    studies = {name: entry.get("study", {}) for name, entry in entries.items()}
    models = {o.estimator: o.model for o in whole if o.model is not None}
    flagging = {name: model for name, model in models.items() if studies[name].get("flags")}
    bounds = fits.bootstrap(data, flagging, files.config)
    judged = fits.judge_rows(data, flagging, bounds)
    betas = {name: np.append(model.intercept_, model.coef_) for name, model in models.items()}
    held_out = [
        {"estimator": o.estimator, "split": o.split, "status": o.status, **o.errors}
        | {"message": " ".join(o.messages)}
        for o in outcomes
        if o.split
    ]
    files.notes = _notes(whole, {name: study.get("label", name) for name, study in studies.items()})
    files.tables |= {
        "coefficients": files.tables["coefficients"].assign(
            **{name: betas.get(name, np.nan) for name in entries}
        ),
        "held_out": pd.DataFrame(held_out, columns=COMPARISON_COLUMNS["held_out"]),
        "outlier_bounds": bounds,
        "flagged_rows": judged[judged.filter(like="_flagged").any(axis=1)],
    }
    return judged


def write(files: Files, judged: pd.DataFrame) -> CaseResults:
    """Write all the files, with the comparison's section drawn from the tables as written."""
    files.write_tables()
    results = CaseResults.read(files.out)
    assert results is not None
    section = results.comparison_section()
    if len(results.bounds):
        caption = "Deviance residuals by line of the file, under the MT paper's outlier rule."
        draw = partial(figures.draw_residuals, judged, results.bounds, results.looks)
        section.items.append(Figure("case_residuals", caption, draw))
    files.write_page(section)
    return results
