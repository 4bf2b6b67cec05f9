"""The progress bar. Work is counted in the units of `Group.cost`."""

import sys
from typing import Any, NamedTuple

from tqdm import tqdm

_FORMAT = "{percentage:3.0f}% |{bar:30}| {elapsed} elapsed, {remaining} remaining"


class Around(NamedTuple):
    """A run's place in a longer job: the name of its part, and the work of the parts."""

    part: str = ""
    before: float = 0.0
    during: float = 0.0
    after: float = 0.0


def progress_bar(left: float, around: Around, *, shown: bool = True) -> "tqdm[Any]":
    """Return a bar for the work that is `left` of a part. It shows the whole job's time."""
    done = around.before + max(around.during - left, 0.0)
    return tqdm(
        total=(done + left + around.after) * (1 + 1e-9),
        initial=done,
        bar_format=f"{around.part}: {_FORMAT} in the whole job" if around.part else _FORMAT,
        smoothing=0,
        mininterval=0.5 if sys.stderr.isatty() else 30,  # a log file needs few lines
        maxinterval=60,
        disable=not shown,
    )
