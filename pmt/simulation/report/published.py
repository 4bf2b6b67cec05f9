"""Results that were published earlier, beside those of one's own estimators."""

from dataclasses import replace

import pandas as pd

from pmt.simulation.report.summary import Summary

_SUFFIX = "_published"


def _in_cells(table: pd.DataFrame, cells: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    """Return the rows of these cells and estimators, under their new names."""
    if not len(table):
        return table
    rows = table.merge(cells.astype(table.dtypes[list(cells)].to_dict()))
    for column in {"estimator", "against"} & set(rows):
        rows = rows[rows[column].isin(names)]
        rows = rows.assign(**{column: rows[column].map(names)})
    return rows


def beside(own: Summary, published: Summary) -> Summary:
    """Add the published estimators in those of `own`'s cells that have the very same design.

    Nothing is added unless `own` has an estimator that the published results lack.
    """
    ours, theirs = (summary.provenance["estimators"] for summary in (own, published))
    settings = [
        name
        for name, entry in own.provenance["settings"].items()
        if published.provenance["settings"].get(name, {}).get("id") == entry["id"]
        and not own.factors(name)
        and not published.factors(name)
    ]
    cells = own.of(settings).cells
    if own.kind != published.kind or set(cells["estimator"]) <= set(theirs):
        return own
    names = {
        name: name + _SUFFIX * (name in ours)
        for name, entry in theirs.items()
        if ours.get(name, {}).get("id") != entry["id"]
    }
    cells = cells[published.of(settings).keys].drop_duplicates()
    if not len(added := _in_cells(published.cells, cells, names)):
        return own
    entries = {}
    for name, new in names.items():
        label = f"{theirs[name]['study'].get('label', name)} (published)"
        entries[new] = theirs[name] | {
            "name": new,
            "study": theirs[name]["study"] | {"label": label},
        }
    mine = next(name for name in ours if name not in theirs)
    text = (
        "Estimators marked (published) are taken from the published summary, and were not computed "
        "again. Their errors are not paired with yours. For paired errors, run one of them beside "
        f"yours, as in estimators=[{mine},{next(iter(names))}]."
    )
    return replace(
        own,
        cells=pd.concat([own.cells, added], ignore_index=True),
        provenance=own.provenance | {"estimators": ours | entries, "published": text},
    )
