"""Judge the paper's claims under other readings of it: `python -m experiments.readings`."""

import contextlib
import io
import json
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import pandas as pd
from omegaconf import OmegaConf
from tqdm import tqdm

from experiments import cli, job
from experiments.case_study.__main__ import case_study
from experiments.catalogue import read_plan
from experiments.comparison.results import CaseResults
from experiments.paper import claims
from experiments.paper.claims import NO_DATA, Evidence
from experiments.paper.findings import READINGS
from experiments.parts import choices
from pmt._runtime.files import write_atomically
from pmt._runtime.parallel import Workers
from pmt._runtime.provenance import describe_run, software
from pmt._runtime.targets import Record
from pmt.reporting.plain_text import csv_text
from pmt.simulation.regression.statistics import CELL
from pmt.simulation.report.publication import BESIDE, holds_published
from pmt.simulation.run import runner
from pmt.simulation.run.bar import progress_bar
from pmt.simulation.storage.store import Store
from pmt.simulation.summaries.summarising import Request, summary_of

_STORE = "results/raw/_readings"  # readers of Parquet pass over a name with an underscore
_REQUEST = Request(tables=["paired", "verify"])
OURS = {"label": "ours"}


def study_configs(config: Record, reading: Record) -> Iterator[Record]:
    """Yield the config of each grid under one reading."""
    for grid in reading.get("grids") or config["grids"]:
        settings = {k: v for k, v in reading.get("setting", {}).items() if k in grid["settings"]}
        yield config | grid | {"setting": settings, "estimator": reading.get("estimator", {})}


def _simulated(config: Record, reading: Record, advance: Callable[[float], object]) -> Evidence:
    """Run every grid under one reading. The store has the fits that the reading leaves alone."""
    store, runs = Store(cli.output_folder(config) / _STORE), []
    options = runner.Options(Workers.from_config(config), verbose=False, advance=advance)
    for study in study_configs(config, reading):
        plan = runner.run(read_plan(study, cli.config_folders()), store, study, options).plan
        runs.append(describe_run(study, plan.record, []))
    parts = {
        part: summary_of(store, replace(choice, is_exact=True), _REQUEST, config["reps"])
        for part, choice in choices(runs, None).items()
    }
    return Evidence(parts.get("study"), parts.get("far"), None, None)


def _hospital_stays(config: Record, reading: Record) -> Evidence:
    """Repeat the RHC example under one reading, if its data can be had."""
    example = OmegaConf.merge(
        OmegaConf.load(cli.CONF / "case_study.yaml"),
        {"data": OmegaConf.load(cli.CONF / "data" / "rhc.yaml")},
        {"data": {"path": config["rhc"], "optional": True}, "n_jobs": config["n_jobs"]},
        {"estimators": reading.get("case", {})},
    )
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        case_study(cast(Record, OmegaConf.to_container(example, resolve=True)) | {"out": out})
        case = CaseResults.read(Path(out))
    return Evidence(None, None, case and case.held_out, case and case.beside_paper)


def _bears_on(reading: Record, claim: Record) -> bool:
    if "setting" in reading:
        return claim.get("cells", {}).get("setting") in (None, *reading["setting"])
    changed, about = reading.get("estimator") or reading["case"], claims.subjects(claim)
    return any(subject.startswith(name) for name in changed for subject in about)


def _verdicts(reading: Record, evidence: Evidence, ours: Evidence) -> Iterator[Record]:
    """Our own reading is judged on the same cells, since these are fewer than the study's."""
    rules = claims.read_rules()
    others, usuals = (claims.judge(rules, each)[0].to_dict("records") for each in (evidence, ours))
    for claim, other, usual in zip(rules["claims"], others, usuals, strict=True):
        if other["verdict"] != NO_DATA and _bears_on(reading, claim):
            yield {
                "claim": claim["text"],
                "reading": reading["label"],
                "verdict": other["verdict"],
                "passed": other["passed"],
                "our reading, on these cells": f"{usual['verdict']}, {usual['passed']}",
                "evidence (MCSE)": other["evidence (MCSE)"],
            }


def _cells(label: str, evidence: Evidence) -> list[pd.DataFrame]:
    columns = [*CELL, "estimator", "reps", "failures", "unconverged", "mse", "mse_mcse"]
    parts = filter(None, (evidence.study, evidence.far))
    return [part.cells[columns].assign(reading=label) for part in parts]


def _first_fits(label: str, evidence: Evidence) -> list[pd.DataFrame]:
    """Return the squared errors of replication 0, which `experiments.verify` computes again."""
    parts = filter(None, (evidence.study, evidence.far))
    return [part.verify[part.verify["rep"] == 0].assign(reading=label) for part in parts]


def _folder(config: Record, verdicts: pd.DataFrame) -> Path:
    """Never replace published readings, or those with more replications or verdicts, unasked."""
    out = cli.output_folder(config)
    is_kept = holds_published(out)
    if (old := out / READINGS / "verdicts.csv").exists():
        earlier = pd.read_csv(old)
        is_kept |= earlier["reps"].max() > config["reps"] or len(earlier) > len(verdicts)
    if config["overwrite"] is True or not is_kept:
        return out / READINGS
    print(f"What {old.parent} holds is kept; overwrite=true replaces it.")
    return out / BESIDE / READINGS


def _judge(
    config: Record, advance: Callable[[float], object]
) -> tuple[list[Record], list[tuple[str, Evidence]]]:
    """Return the verdicts, and the label and the evidence of every reading."""
    ours: dict[object, Evidence] = {}  # on each set of cells
    rows: list[Record] = []
    gathered: list[tuple[str, Evidence]] = []
    for reading in config["readings"]:
        tqdm.write(f"Reading: {reading['label']}.")
        is_case = "case" in reading
        gather = _hospital_stays if is_case else partial(_simulated, advance=advance)
        cells = {"grids": reading["grids"]} if "grids" in reading else {}
        if (key := (is_case, str(cells))) not in ours:
            ours[key] = gather(config, OURS | cells)
            gathered += [] if cells else [(OURS["label"], ours[key])]
        if is_case and ours[key].held_out is None:
            tqdm.write("It is left out, for want of the RHC data. Give them as rhc=FILE.")
            continue
        evidence = gather(config, reading)
        rows += _verdicts(reading, evidence, ours[key])
        gathered.append((reading["label"], evidence))
    return rows, gathered


def readings(config: Record) -> None:
    """Write DIR/results/readings, which the report shows beside the verdicts."""
    around = job.around("readings")
    with progress_bar(around.during, around, shown=bool(around.part)) as bar:
        rows, gathered = _judge(config, lambda work: bar.update(min(work, bar.total - bar.n)))
        bar.n = bar.total
    verdicts = pd.DataFrame(rows).assign(reps=config["reps"])
    folder = _folder(config, verdicts)
    write_atomically(folder / "verdicts.csv", csv_text(verdicts))
    for name, extract in (("summary", _cells), ("verify", _first_fits)):
        tables = [table for each in gathered for table in extract(*each)] or [pd.DataFrame()]
        write_atomically(folder / f"{name}.csv", csv_text(pd.concat(tables), 6))
    kept = {key: config[key] for key in ("seed", "reps", "grids", "readings")}
    provenance = kept | {"software": software()}
    write_atomically(folder / "provenance.json", json.dumps(provenance, indent=1) + "\n")
    print(f"The verdicts are in {folder}. The report shows them.")


if __name__ == "__main__":
    cli.launch("readings", readings)
