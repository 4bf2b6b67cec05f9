"""General studies, as the engine asks for a kind: see `define.kinds`."""

import inspect
from typing import Any

from pmt.exceptions import ArgumentError, UserError
from pmt.runtime.targets import Record
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.kinds import imported_late
from pmt.simulation.general import bench
from pmt.simulation.general.group import GeneralGroup as Group
from pmt.simulation.general.group import groups

__all__ = ["Group", "groups"]

STUDY_KEYS = {"setting": ("truth", "null_value"), "estimator": ()}
# These are imported when they are needed, so that a run does not wait for Matplotlib.
__getattr__ = imported_late(
    __package__,
    {
        "Replay": ("replay", "GeneralReplay"),
        "rows": ("statistics", "with_truth"),
        "tables": ("statistics", "tables"),
        "sections": ("overview", "sections"),
        "figure": ("overview", "figure"),
    },
)


def tidied(study: Record) -> Record:
    """The keys under `study` have only one spelling."""
    return study


def checked(role: str, entry: Entry) -> Any:
    """Return a setting's or an estimator's function, and refuse one that cannot take the data."""
    if role == "setting":
        return entry.function()
    function = bench.estimator_of(entry)
    if not callable(function):
        raise TypeError(
            "the design is a function of a generator, so an estimator must be a function of its "
            f"data. Wrap the {type(function).__name__} in one."
        )
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a built-in may have none
        return function
    signature.bind("data", **({"rng": None} if bench.wants_generator(function) else {}))
    return function


def prepare(estimator: Entry) -> None:
    """Before a run: let an estimator check itself, and compile the solver if it is needed."""
    try:
        getattr(bench.estimator_of(estimator), "check", lambda: None)()
    except ArgumentError as error:
        raise UserError(f"In the estimator {estimator.name}: {error}") from error
    if estimator.uses_solver:
        bench.load_solver()


def announce(groups: list[Group]) -> str:
    """Say which settings have no truth, since a forgotten one leaves measures empty."""
    names = dict.fromkeys(g.setting.name for g in groups if g.values["truth"] is None)
    return "\n".join(
        f"{name} has no truth, so it gets no bias, coverage or size." for name in names
    )


def glance(accounts: object) -> str:
    """No one number stands for a general study."""
    return ""
