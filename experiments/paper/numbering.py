"""Our counterpart of each figure and table of the paper, under the same number."""

from dataclasses import replace

import pandas as pd

from pmt.reporting.items import Figure, Section
from pmt.reporting.table import Table

_AMR = [("AMR", p) for p in (100, 400, 1600)]
_AVY = [(setting, p) for setting in ("AVY", "AVY2") for p in (10, 50)]


def _series(prefix: str, what: str, designs: list[tuple[str, int]]) -> dict[str, str]:
    return {f"{prefix}_{setting}_p{p}": f"{what}: {setting}, p = {p}" for setting, p in designs}


# In the paper's order: the name of our file, and what it shows. The supplement counts on.
_FIGURES = (
    {
        "headline_ridge": "MSE of the ridge estimators",
        "headline_lasso": "MSE of the lasso estimators",
    }
    | {"case_paper_residuals": "Held-out residuals of the hospital stays"}
    | _series("mse_ridge", "MSE of the ridge estimators", _AVY + _AMR)
    | _series("mse_lasso", "MSE of the lasso estimators", _AVY + _AMR)
    | _series("time_ridge", "Time of the ridge estimators", _AVY)
    | _series("time_lasso", "Time of the lasso estimators", _AVY + _AMR)
    | _series("time_ridge", "Time of the ridge estimators", _AMR)
)
_TABLES = (
    {"case_paper_coefficients": "The lassos' coefficients for the hospital stays"}
    | _series("selection_lasso", "Variables that the lassos select", _AMR)
    | _series("tuning_lasso", "Strength, BIC and df of the lassos", _AMR)
    | {"clean_mse": "MSE without outliers"}
)
_NUMBERED = {
    (sort, name): (f"{sort.__name__} {number}", subject)
    for sort, listed in ((Figure, _FIGURES), (Table, _TABLES))
    for number, (name, subject) in enumerate(listed.items(), 1)
}


def numbered(sections: list[Section]) -> list[Section]:
    """Give the counterparts the paper's numbers, and its order within each section."""

    def ordered(items: list[Figure | Table]) -> list[Figure | Table]:
        places = {key: place for place, key in enumerate(_NUMBERED)}
        items = sorted(items, key=lambda item: places.get((type(item), item.name), len(places)))
        return [replace(k, number=_NUMBERED.get((type(k), k.name), ("",))[0]) for k in items]

    return [replace(section, items=ordered(section.items)) for section in sections]


def index(sections: list[Section]) -> Section:
    """Return the list of where each counterpart is, among these numbered sections."""
    places = {item.number: section.title for section in sections for item in section.items}
    rows = pd.DataFrame(
        (
            (number, subject, places.get(number, "not in these results"), file)
            for (sort, name), (number, subject) in _NUMBERED.items()
            for file in [f"figures/{name}.pdf" if sort is Figure else f"results/tables/{name}.tex"]
        ),
        columns=["in the paper", "subject", "section here", "file"],
    )
    text = (
        "Each figure and table of the paper has its counterpart here under the same number. The "
        "supplement continues the numbers of the main text. What we add is numbered A1, A2 and "
        "so on, in the sections marked as ours."
    )
    caption = "Where each figure and table of the paper is."
    listing = Table("counterparts", caption, rows, rows, prose=True, folded=True, number="Index")
    return Section("The paper's figures and tables", text, [listing])
