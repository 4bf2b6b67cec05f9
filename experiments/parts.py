"""The parts of a store that are summarised apart: the paper's, ours beyond it, and users'."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

import pmt
from pmt._runtime.targets import RELEASED_NAMES, Record
from pmt.exceptions import UserError
from pmt.simulation.define.entries import (
    GENERAL,
    REGRESSION_FUNCTION,
    Entry,
    described_measures,
    function_of,
)
from pmt.simulation.storage.query import Choice, choose
from pmt.simulation.storage.store import Store
from pmt.simulation.summaries.performance import LEVEL
from pmt.simulation.summaries.summarising import Request, Statistic, summary_of
from pmt.simulation.summaries.summary import TABLES, Summary

# The first kind that a store has is "the study".
FOLDERS = {
    "study": "results",
    "far": "results/far",
    "beyond": "results/beyond",
    "theory": "results/theory",
    "families": "results/families",
    REGRESSION_FUNCTION: "results/regression",
    GENERAL: "results/general",
}
_BOUND_ROWS = 100_000


def _part_of(setting: Record) -> str:
    if "kind" in setting:
        return str(setting["kind"])
    figure = setting["study"].get("figure")
    return {None: "study", "far": "far", "families": "families"}.get(figure, "theory")


def choices(runs: list[Record], seed: int | None) -> dict[str, Choice]:
    """Return what the latest runs ask for, in each part that has any."""
    found = {}
    for part in FOLDERS:
        # The paper's settings are in two parts, and a run's config says which.
        own = [run for run in runs if (run["config"].get("part") == "beyond") == (part == "beyond")]
        sort = "study" if part == "beyond" else part
        if choice := choose(own, lambda setting, sort=sort: _part_of(setting) == sort, seed):  # type: ignore[misc]
            is_first = part in (GENERAL, REGRESSION_FUNCTION) and "study" not in found
            found["study" if is_first else part] = choice
    return found


def _breakdown_bound(setting: Record) -> float | None:
    if setting["arguments"].get("_target_") != RELEASED_NAMES["pmt.simulation.PoissonDesign"]:
        return None
    design = Entry(**setting).build()
    p = max((int(name[1:]) for name in setting["arguments"]["slopes"]), default=1)
    beta, X = design.coefficients(p), design.sample(_BOUND_ROWS, p, np.random.default_rng(0))[0]
    return pmt.breakdown_bound(np.exp(beta[0] + X @ beta[1:]))


def extra_summaries(config: Record) -> dict[str, Statistic]:
    """Return the functions that the key `extra` names, as `measures` does."""
    try:
        return {k: function_of(v) for k, v in described_measures(config.get("extra")).items()}
    except Exception as error:  # importing the user's module can raise anything
        raise UserError(f"Cannot load a summary under extra: {error}") from error


def request_of(config: Record) -> Request:
    """Return how a config wants fits to be summarised."""
    level, unconverged = config.get("level", LEVEL), config.get("unconverged", "keep")
    return Request(level, unconverged, extra_summaries(config))


def summaries(
    out: Path,
    seed: int | None,
    reps: int | None,
    request: Request | None = None,
    parts: Collection[str] = FOLDERS,
) -> dict[str, Summary]:
    """Summarise each of these parts that the store has results for."""
    store = Store(out)
    runs = store.runs()
    seeds = sorted({run["plan"]["seed"] for run in runs})
    if seed is not None and seed not in seeds:
        raise UserError(f"No run in {store.root} has seed={seed}. The seeds there: {seeds}.")
    found = {}
    for part, choice in choices(runs, seed).items():
        if part not in parts:
            continue
        asked = request or Request()
        if asked.reference not in choice.estimators:
            asked = replace(asked, reference=None)
        if part in ("far", "beyond", "theory", "families"):  # they have no zip plots
            asked = replace(asked, tables=set(TABLES) - {"intervals"})
        if summary := summary_of(store, choice, asked, reps):
            found[part] = summary
            for setting in summary.provenance["settings"].values():
                if setting["study"].get("figure") == "breakdown":
                    setting["breakdown_bound"] = _breakdown_bound(setting)
    return found
