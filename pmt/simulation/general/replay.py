"""One stored fit of a general study again."""

import math
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from pmt.publishing.plain_text import csv_text
from pmt.runtime.files import write_atomically
from pmt.runtime.targets import Record
from pmt.simulation.define import streams
from pmt.simulation.define.entries import Entry
from pmt.simulation.general import bench
from pmt.simulation.general.group import GeneralGroup
from pmt.simulation.general.outputs import rows_of
from pmt.simulation.run.replay import EXACT_DIGITS, TOLERANCE, Replay, write_pickle


class GeneralReplay(Replay):
    """See `Replay`."""

    def __init__(
        self, group: GeneralGroup, cell: int, entry: Entry, rep: int, stored: Record
    ) -> None:
        super().__init__(group, cell, entry, rep, stored)
        self._replications, self._column_of = bench.Replications(group), group.output_column
        with streams.globals_restored():
            self.data = bench.copied_where_possible(self._replications.draw(rep))
        self.truth = group.values.get("truth")

    @cached_property
    def output(self) -> Any:
        """See `Replay`."""
        function = bench.estimator_of(self._entry)
        with streams.globals_restored():
            data = bench.copied_where_possible(self._replications.draw(self._rep))
            wants = bench.wants_generator(function)
            result = function(data, **self._replications.arguments(self._rep, with_generator=wants))
        if self.stored["status"] != "failed":
            for name, now in rows_of(result, self._column_of)[0].items():
                then = self.stored.get(name)
                if now != then and not (
                    isinstance(then, float) and math.isclose(now, then, rel_tol=TOLERANCE)
                ):
                    warnings.warn(
                        f"The replay gives {name} = {now}, but the store has {then}. The code of "
                        "the estimator has changed, or it is not reproducible.",
                        stacklevel=3,
                    )
                    break
        return result

    def _write(self, folder: Path) -> None:
        (folder / "sample.csv").unlink(missing_ok=True)
        if isinstance(self.data, pd.DataFrame):
            write_atomically(folder / "sample.csv", csv_text(self.data, EXACT_DIGITS))
        write_pickle(folder / "data.pickle", self.data)
        print(f"The data are in {folder}. The truth: {self.truth}.")
        print(f"Stored: {self.stored['status']}. {self.stored['message'] or ''}", flush=True)
        print(self.output)  # an estimator's own error shows with its traceback
