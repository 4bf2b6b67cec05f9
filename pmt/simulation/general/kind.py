"""General studies, as the engine asks for a kind: see `define.contracts.Kind`."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

import pmt
from pmt._runtime.targets import Record
from pmt.simulation.define import estimands
from pmt.simulation.define.contracts import Adapter, Batch, asked_for
from pmt.simulation.define.entries import GENERAL, PER_SAMPLE, Entry
from pmt.simulation.general.adapter import GeneralAdapter, estimator_of
from pmt.simulation.general.group import GeneralGroup

if TYPE_CHECKING:
    import pandas as pd


@functools.cache
def _load_solver() -> None:
    with warnings.catch_warnings(action="ignore"):
        pmt.MTRegressor().fit([[0], [1], [2], [3]], [1, 2, 3, 5])


class General:
    """The design draws any object, and the estimators are functions of it."""

    name, group = GENERAL, GeneralGroup
    study_keys: Mapping[str, tuple[str, ...]] = {"setting": ("truth",), "estimator": ()}

    def build(self, role: str, entry: Entry) -> object:
        """Return a setting's or an estimator's function; refuse one that cannot take the data."""
        if role == "setting":
            return entry.function()
        function = estimator_of(entry)
        if not callable(function):
            raise TypeError(
                "the design is a function of a generator, so an estimator must be a function of "
                f"its data. Wrap the {type(function).__name__} in one."
            )
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):  # a built-in may have none
            return function
        signature.bind("data", **dict.fromkeys(asked_for(function)))
        return function

    def expand(
        self, setting: Entry, estimators: tuple[Entry, ...], changes: Record, seed: int
    ) -> list[GeneralGroup]:
        """Return a group for each cell of the grid."""
        return GeneralGroup.of_grid(setting, estimators, changes, seed)

    def try_arguments(self, estimator: Any) -> None:
        """Do nothing: a function of unknown data cannot be tried."""

    def load_solver(self) -> None:
        """Load the kernels of an MT fit, which most of our estimators need."""
        _load_solver()

    def announce(self, groups: list[GeneralGroup]) -> str:
        """Name the settings that have no truth, since a forgotten one leaves measures empty."""
        names = dict.fromkeys(
            group.setting.name
            for group in groups
            if group.values["truth"] is None
            and "truth" not in group.setting.study.get(PER_SAMPLE, ())
        )
        return "\n".join(f"{k} has no truth, so it gets no bias, coverage or size." for k in names)

    @contextlib.contextmanager
    def adapter(self, group: GeneralGroup, *, alone: bool) -> Iterator[Adapter]:
        """Yield the adapter. Its estimators never share work."""
        yield GeneralAdapter(group)

    def annotated(self, batch: Batch) -> "pd.DataFrame":
        """Return the rows with their `truth` and `null_value`, unless each sample has its own."""
        rows = batch.rows
        terms, names = rows["term"].factorize()  # a row without a term gets -1, the last column
        columns = {
            name: np.array(
                [
                    [estimands.of_term(g.values, name, t) for t in (*names, None)]
                    for g in batch.groups
                ]
            )[rows["_group"].to_numpy(), terms]
            for name in estimands.DEFAULTS
            if name not in rows
        }
        return rows.assign(**columns)

    def terms(self, batch: Batch) -> Iterator["pd.DataFrame"]:
        """Yield the rows as they are: the store has one for each term."""
        yield batch.rows

    def whole_fits(self, batch: Batch, level: float) -> None:
        """Return None: every measure belongs to a term."""
