"""The results that a command shows: of a store, of its summaries, or of a file from elsewhere."""

import sys
from pathlib import Path

import pandas as pd

from experiments import cli
from experiments.parts import FOLDERS, choices, extra_summaries
from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.define.entries import make_importable
from pmt.simulation.external import Results
from pmt.simulation.report import published
from pmt.simulation.report.views import names_in
from pmt.simulation.results import Folder, Reporting
from pmt.simulation.storage.query import choose
from pmt.simulation.storage.store import Store
from pmt.simulation.summaries.summarising import Request, summary_of
from pmt.simulation.summaries.summary import Summary

_AXES = ("n", "p", "epsilon", "y0")
_PASSED = ("estimators", "level", "unconverged", "reference", "worst", "relative_to")


def with_published(summary: Summary, out: Path, config: Record) -> Summary:
    """Add the estimators that `published` names; by default those of this checkout."""
    given = config.get("published", True)
    folder = cli.CONF.parent if given is True else Path(str(given))
    if given is False or (given is True and folder.resolve() == out.resolve()):
        return summary
    both = published.beside(summary, folder, is_required=given is not True)
    if text := both.provenance.get("published"):
        print(text, file=sys.stderr)
    return both


class _InFolder(Reporting):
    """Some settings under `out`; by default the study's. The store comes before the summaries."""

    def __init__(self, config: Record) -> None:
        self.out, self.config = cli.output_folder(config), config
        self.settings = names_in(config["settings"])

    def _from_store(self, request: Request) -> Summary | None:
        store, seed = Store(self.out, repair=False), self.config["seed"]
        if self.settings:
            choice = choose(store.runs(), lambda entry: entry["name"] in self.settings, seed)
        else:
            choice = next(iter(choices(store.runs(), seed).values()), None)
        return summary_of(store, choice, request) if choice else None

    def _from_files(self, request: Request) -> Summary:
        every = [s for folder in FOLDERS.values() if (s := Summary.read(self.out / folder))]
        if not every:
            raise UserError(f"{self.out / 'results'} has no results. Run a study first.")
        holding = [s for s in every if set(self.settings) <= set(s.provenance["settings"])]
        if not holding:
            raise unknown(
                "setting", self.settings[0], (k for s in every for k in s.provenance["settings"])
            )
        summary, asked = holding[0], (request.level, request.unconverged, request.reference)
        has = (
            summary.level,
            summary.unconverged,
            request.reference and summary.provenance.get("reference"),
        )
        if request.extra or asked != has:
            raise UserError(
                f"The summary in {self.out} has level={has[0]} and unconverged={has[1]}. Anything "
                "else, an extra or a reference needs the stored fits."
            )
        return summary.of(self.settings) if self.settings else summary

    def _beside(self, summary: Summary, published: Folder) -> Summary:
        return with_published(summary, self.out, self.config)

    def _summarise(self, request: Request) -> Summary:
        stored = self._from_store(request) if self.config["summarise"] else None
        return stored or self._from_files(request)


def _read_csv(path: Path, options: Record) -> pd.DataFrame:
    """Read a file of results, in which a method, a level or a term may be named NA or None."""
    frame = pd.read_csv(path)
    term = (options.get("columns") or {}).get("term", "term")
    named = [*names_in(options.get("by")), options.get("estimator") or "estimator", term]
    texts = frame.select_dtypes(exclude=["number", "bool"]).columns.intersection(
        names_in(options.get("outputs"))
    )
    columns = list(frame.columns.intersection([*named, *texts]))
    frame[columns] = pd.read_csv(path, keep_default_na=False, na_values=[""])[columns]
    return frame


def from_elsewhere(config: Record) -> Results:
    """Return the results in the file that `frame.path` names."""
    options = dict(config["frame"])
    path = Path(options.pop("path")).expanduser()
    try:
        frame = pd.read_parquet(path) if path.suffix == ".parquet" else _read_csv(path, options)
    except (OSError, ValueError) as error:
        raise UserError(f"Cannot read {path} as CSV or Parquet: {error}") from error
    return Results(frame, **options, name=path.stem, out=cli.output_folder(config))


def results_of(config: Record) -> Reporting:
    """Return the results that a config names."""
    return from_elsewhere(config) if config["frame"]["path"] else _InFolder(config)


def common_arguments(config: Record) -> Record:
    """Return the arguments that a figure and a table have in common."""
    make_importable(cli.config_folders()[:-1])
    where = {key: config[key] for key in _AXES if config[key] is not None} | config["where"]
    labels = {
        f"{key}={level}" if isinstance(given, dict) else key: text
        for key, given in config["labels"].items()
        for level, text in (given if isinstance(given, dict) else {"": given}).items()
    }
    passed = {key: config[key] for key in _PASSED}
    return passed | {"where": where, "labels": labels, "extra": extra_summaries(config)}
