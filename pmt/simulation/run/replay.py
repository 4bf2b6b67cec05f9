"""What a replay holds in any kind of study."""

import pickle
from pathlib import Path
from typing import Any

import cloudpickle
import pandas as pd

from pmt.exceptions import UserError
from pmt.runtime.files import write_atomically
from pmt.runtime.targets import Record
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.plan import Group

TOLERANCE = 1e-3  # relative: a result that differs more from the stored one is not the same
EXACT_DIGITS = 17  # that give a double back


def write_pickle(path: Path, thing: object) -> None:
    """Write what a replay gives back, or say that it cannot be."""
    try:
        write_atomically(path, cloudpickle.dumps(thing))
    except (pickle.PicklingError, TypeError) as error:
        raise UserError(
            f"Cannot pickle the {path.stem} ({error}). Use pmt.simulation.replay."
        ) from error


class Replay:
    """One stored fit again. It is computed when first asked for, here, so a debugger can follow.

    Attributes
    ----------
    data
        What the design drew.
    output
        What the estimator returned.
    truth
    stored : Series
        The row of the store; the first, if there are several terms.
    X, y, model, estimate
        In a regression study: the sample with its outliers, the fitted estimator, and its intercept
        followed by its slopes. A function's result is in the model's `intercept_` and `coef_`.
    """

    data: Any
    truth: Any

    def __init__(self, group: Group, cell: int, entry: Entry, rep: int, stored: Record) -> None:
        self._group, self._cell, self._entry, self._rep = group, cell, entry, rep
        self.stored = pd.Series(stored, dtype=object)

    def _write(self, folder: Path) -> None:
        """For `pmt replay`: write the files, and say what they hold."""
        raise NotImplementedError
