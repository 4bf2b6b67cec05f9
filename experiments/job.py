"""Let the progress bar of each part of `make reproduce` show the time of the whole job.

The parts are separate commands. The Makefile tells each of them the replications of all, in the
variable PMT_JOB, and `COSTS` turns those into shares of the work.
"""

import os
from typing import NamedTuple

from pmt.simulation.run.bar import Around


class Cost(NamedTuple):
    """The processor time that one part takes."""

    fixed_seconds: float  # whatever the replications
    seconds: float  # for each replication, as benchmarks/study_speed.py measures it
    planned: float  # for each replication, as `Group.cost` predicts it: the unit of the part's bar


COSTS = {
    "study": Cost(0.0, 18.0, 13.2),
    "theory": Cost(0.0, 6.6, 2.15),
    "families": Cost(0.0, 2.4, 0.77),
    "readings": Cost(200.0, 12.7, 2.4),  # with the hospital stays and the report
}


def around(part: str) -> Around:
    """Return the work before, during and after a part, in the units of its bar; or no work."""
    given = os.environ.get("PMT_JOB", "").split()
    if len(given) != len(COSTS) or not all(map(str.isdigit, given)):
        return Around()
    unit, at = COSTS[part].planned / COSTS[part].seconds, list(COSTS).index(part)
    pairs = zip(COSTS.values(), map(int, given), strict=True)
    work = [unit * (cost.fixed_seconds + cost.seconds * reps) for cost, reps in pairs]
    return Around(part, before=sum(work[:at]), during=work[at], after=sum(work[at + 1 :]))
