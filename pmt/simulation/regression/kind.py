"""Regression studies, as the engine asks for a kind: see `define.kinds`."""

from typing import Any

from pmt.exceptions import UserError
from pmt.runtime.targets import Record
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.kinds import imported_late
from pmt.simulation.regression import competitors, measures
from pmt.simulation.regression.group import RegressionGroup as Group
from pmt.simulation.regression.group import as_grids, further_factors, groups
from pmt.simulation.regression.progress import error_table as glance
from pmt.simulation.regression.progress import truths as announce
from pmt.simulation.regression.statistics import rows_of as rows
from pmt.simulation.regression.statistics import tables

__all__ = ["Group", "announce", "glance", "groups", "rows", "tables"]

# These are imported when they are needed, so that `status` waits for no solver and no Matplotlib.
__getattr__ = imported_late(
    __package__,
    {
        "figure": ("overview", "figure"),
        "sections": ("overview", "sections"),
        "Replay": ("replay", "RegressionReplay"),
    },
)

STUDY_KEYS = {
    "setting": ("intervals", "measures", "coefficients", "figure", "skip_intervals"),
    "estimator": ("oracle",),
}


def tidied(study: Record) -> Record:
    """Give the keys under `study` the one spelling that ids hold."""
    study = dict(study)
    if named := measures.describe(study.pop("measures", None)):
        study["measures"] = named
    if (kept := study.pop("coefficients", None)) == "all":
        study["coefficients"] = kept
    elif kept is not None:
        raise UserError(f"coefficients={kept} is impossible: give all, or null for the true ones.")
    return study


def checked(role: str, entry: Entry) -> Any:
    """Build a setting or an estimator, and refuse one that lacks a method."""
    if role == "estimator":
        built, methods = competitors.of(entry), ["fit"]
    else:  # a design may leave an argument to its grid
        built = entry.build(**further_factors(as_grids(entry.grid)[0])[0])
        methods = ["coefficients", "sample"]
    for method in methods:
        if not hasattr(built, method):
            raise TypeError(f"{type(built).__name__} has no method {method}.")
    return built


def prepare(estimator: Entry) -> None:
    """Before a run: refuse impossible arguments, and compile the solver if it is needed."""
    from pmt.simulation.regression import bench

    bench.check_arguments(estimator)
    if estimator.uses_solver:
        bench.warm_up()
