"""One stored fit of a regression study again."""

import math
import warnings
from functools import cached_property
from pathlib import Path

import pandas as pd

from pmt.arrays import FloatArray
from pmt.publishing.plain_text import csv_text
from pmt.runtime.files import write_atomically
from pmt.runtime.targets import Record
from pmt.simulation.define import streams
from pmt.simulation.define.entries import Entry
from pmt.simulation.regression import bench, competitors, sampling
from pmt.simulation.regression.competitors import Estimator
from pmt.simulation.regression.group import RegressionGroup, term_name
from pmt.simulation.run.replay import EXACT_DIGITS, TOLERANCE, Replay, write_pickle

_SHOWN_TERMS = 25


class RegressionReplay(Replay):
    """See `Replay`."""

    def __init__(
        self, group: RegressionGroup, cell: int, entry: Entry, rep: int, stored: Record
    ) -> None:
        super().__init__(group, cell, entry, rep, stored)
        with streams.globals_restored():
            self._replication = sampling.Replication(group, group.design(), rep)
            self._sample = self._replication.sample(*group.cells[cell])
        self.X, self.y = self.data = tuple(array.copy(order="K") for array in self._sample)
        self.truth = self._replication.truth

    @cached_property
    def _fitted(self) -> tuple[Estimator, FloatArray]:
        entry = self._entry
        with streams.globals_restored(), bench.thread_pools().limit(limits=1):
            given = bench.prepare(entry, competitors.of(entry), self._replication, self._sample)
            given.model.fit(given.X, given.y)
        estimate = given.coefficients(len(self.truth) - 1)
        now, then = float(((estimate - self.truth) ** 2).sum()), self.stored["squared_error"]
        if not math.isclose(now, math.nan if then is None else then, rel_tol=TOLERANCE):
            warnings.warn(
                f"The replay has the squared error {now:.6g}, but the store has {then}. The code "
                "of the estimator has changed, or it is not reproducible.",
                stacklevel=4,
            )
        return given.model, estimate

    @property
    def model(self) -> Estimator:
        """See `Replay`."""
        return self._fitted[0]

    @property
    def estimate(self) -> FloatArray:
        """See `Replay`."""
        return self._fitted[1]

    output = estimate

    def _write(self, folder: Path) -> None:
        names = [term_name(j) for j in range(len(self.truth))]
        sample = pd.DataFrame(self.X, columns=names[1:]).assign(y=self.y)
        table = pd.DataFrame({"term": names, "truth": self.truth})
        write_atomically(folder / "sample.csv", csv_text(sample, EXACT_DIGITS))
        write_atomically(folder / "coefficients.csv", csv_text(table, EXACT_DIGITS))
        (folder / "model.pickle").unlink(missing_ok=True)
        print(f"The sample and the truth are in {folder}.")
        print(f"Stored: {self.stored['status']}. {self.stored['message'] or ''}", flush=True)
        table["estimate"] = self.estimate  # an estimator's own error shows with its traceback
        write_atomically(folder / "coefficients.csv", csv_text(table, EXACT_DIGITS))
        shown = table[(table["truth"] != 0) | (table["estimate"] != 0)]
        print(shown.to_string(index=False, max_rows=_SHOWN_TERMS, float_format="{:.4g}".format))
        error = ((self.estimate - self.truth) ** 2).sum()
        print(
            f"Squared error: {error:.8g}; "
            f"stored: {self.stored['squared_error'] or float('nan'):.8g}."
        )
        write_pickle(folder / "model.pickle", self.model)
        print(f"The fitted model is in {folder / 'model.pickle'}.")
