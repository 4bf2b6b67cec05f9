"""Write a report's files, and never over results that the store at hand cannot rebuild."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from pmt._runtime.files import write_atomically
from pmt._runtime.parallel import Workers, map_unordered
from pmt.reporting.items import Figure, Section
from pmt.reporting.numbers import replications
from pmt.reporting.page import BESIDE, render_page
from pmt.reporting.table import Table
from pmt.simulation.report.views import level_text
from pmt.simulation.run.ledger import ANY_NUMBER
from pmt.simulation.storage.store import Store
from pmt.simulation.summaries.summarising import can_rebuild
from pmt.simulation.summaries.summary import Summary

PAGE = "results/report.html"
OWN_TITLE, OWN_LEAD = "Simulation study", "A Monte Carlo comparison of estimators."
_LISTING = "generated.txt"  # beside a page
_SHOWN_CAUSES = 50
_FEW_FIGURES = 6  # are drawn sooner than workers start


def _is_checkout(out: Path) -> bool:
    return (out / "pmt" / "versions.py").exists()


def _is_smaller(new: Summary, old: Summary) -> bool:
    is_same_seed = new.provenance["seed"] == old.provenance["seed"]
    return not is_same_seed or new.cells["reps"].sum() < old.cells["reps"].sum()


def holds_published(out: Path) -> bool:
    """Tell whether `out` is a checkout of pmt, or has a summary that its store cannot rebuild."""
    if _is_checkout(out):
        return True
    old = Summary.read(out / "results")
    return old is not None and not can_rebuild(Store(out), old)


def write_summaries(out: Path, new: dict[str, Summary], *, overwrite: bool) -> Path:
    """Write each summary to its folder within `out`, or within one beside. Return which it was."""
    store, folder = Store(out), out
    pairs = [
        (new[part], old) for part in new if not overwrite and (old := Summary.read(out / part))
    ]
    # Results from elsewhere have no seed and no store, and may replace each other.
    pairs = [pair for pair in pairs if any(each.provenance["seed"] is not None for each in pair)]
    if any(ours.provenance["seed"] is None or not can_rebuild(store, old) for ours, old in pairs):
        folder, held = out / BESIDE, "results that this store cannot rebuild"
    elif _is_checkout(out) and any(_is_smaller(*pair) for pair in pairs):
        folder, held = out / BESIDE, "the published results of a larger run"
    if folder != out:
        print(
            f"{out / 'results'} holds {held}, so they are kept. "
            f"This report goes to {folder} instead; overwrite=true replaces them."
        )
    for part, summary in new.items():
        summary.write(folder / part)
    return folder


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
        "count as one."
    )
    yield Table(name, caption, data.head(_SHOWN_CAUSES).astype(str), data, prose=True)


def closing_sections(summaries: dict[str, Summary]) -> list[Section]:
    """Return the causes of failures, and the provenance."""
    rows = [
        {
            "part": part,
            "cells": len(summary.cells.drop_duplicates(summary.keys)),
            "basis": replications(summary.cells),
            "seed": summary.provenance["seed"],
            "commit": (software["commit"] or "unknown")[:12],
            "machine": software["machine"],
            "versions": ", ".join(f"{k} {v}" for k, v in software["versions"].items()),
        }
        for part, summary in summaries.items()
        for software in summary.provenance["software"]
    ]
    table, caption = pd.DataFrame(rows), "The code that computed the stored replications."
    names = {part: f"{part}_messages" for part in summaries} | {"study": "messages"}
    causes = [t for part, s in summaries.items() for t in messages(s, names[part])]
    return [
        Section("Failures and warnings", "", list(causes)),
        Section(
            "Provenance", "", [Table("provenance", caption, table, table, True)] if rows else []
        ),
    ]


def _remove_stale(out: Path, listing: Path, written: list[str]) -> None:
    """Remove what an earlier report wrote and this one did not, and nothing else."""
    former = listing.read_text(encoding="utf-8").splitlines() if listing.exists() else []
    for name in set(former) - set(written):
        if Path(name).parent.as_posix() in ("figures", "results/tables"):
            (out / name).unlink(missing_ok=True)
    if written or former:
        write_atomically(listing, "".join(f"{name}\n" for name in sorted(written)))


def _numbered(sections: list[Section]) -> list[Section]:
    """Number the figures and tables that have no number; as A1, A2 and so on, if any has one."""
    prefix = "A" if any(item.number for section in sections for item in section.items) else ""
    counts = {Figure: itertools.count(1), Table: itertools.count(1)}

    def numbered(item: Figure | Table) -> Figure | Table:
        sort = type(item)
        return replace(item, number=item.number or f"{sort.__name__} {prefix}{next(counts[sort])}")

    return [replace(section, items=list(map(numbered, section.items))) for section in sections]


def _rendered(figure: Figure, out: Path | None) -> tuple[str, bytes, list[str]]:
    """Return a figure's name, its PNG, and the files that it gets in `out`."""
    if out is None:
        return figure.name, figure.render(with_pdf=False)[0], []
    names = figure.write(out)
    return figure.name, (out / names[0]).read_bytes(), names


def publish(
    out: Path,
    title: str,
    lead: str,
    sections: list[Section],
    workers: Workers,
    *,
    files: bool,
    page: str = PAGE,
) -> str:
    """Write the page, and perhaps the `files` of its figures and tables. Say where they are."""
    items = [item for section in sections for item in section.items]
    figures, images = [item for item in items if isinstance(item, Figure)], {}
    tables = [item for item in items if isinstance(item, Table)]
    written = [name for table in tables if files for name in table.write(out)]
    render = functools.partial(_rendered, out=out if files else None)
    workers = workers if len(figures) > _FEW_FIGURES else Workers()
    with map_unordered(render, figures, workers) as done:
        for name, image, names in tqdm(done, "Figures", len(figures), disable=None):
            images[name] = image
            written += names
    text = render_page(title, lead, _numbered(sections), lambda figure: images[figure.name])
    write_atomically(out / page, text)
    _remove_stale(out, (out / page).with_name(_LISTING), written)
    if not files:
        return f"Open {out / page}. With files=true, its figures and tables get files too."
    return (
        f"Figures: {len(figures)}, in {out / 'figures'}.\n"
        f"Tables: {len(tables)}, in {out / 'results' / 'tables'}.\n"
        f"Open {out / page} to see them all."
    )
