"""The parts of `make reproduce`, so that each part's progress bar can speak of the whole job.

The Makefile puts the replications of each part in PMT_JOB.
"""

import os
from typing import NamedTuple

from pmt.simulation.run.bar import Around


class Cost(NamedTuple):
    """What a part takes."""

    fixed_seconds: float  # of a processor
    seconds: float  # for each replication
    planned: float  # the same by `Group.cost`, in which the part's own bar counts


COSTS = {
    "study": Cost(0.0, 18.0, 13.2),
    "theory": Cost(0.0, 6.6, 2.15),
    "families": Cost(0.0, 2.4, 0.77),
    "readings": Cost(200.0, 12.7, 2.4),  # with the hospital stays and the report
}


def around(part: str) -> Around:
    """Return the work that comes before and after a part. Outside the job there is none."""
    given = os.environ.get("PMT_JOB", "").split()
    if len(given) != len(COSTS) or not all(map(str.isdigit, given)):
        return Around()
    unit, at = COSTS[part].planned / COSTS[part].seconds, list(COSTS).index(part)
    pairs = zip(COSTS.values(), map(int, given), strict=True)
    work = [unit * (cost.fixed_seconds + cost.seconds * reps) for cost, reps in pairs]
    return Around(part, before=sum(work[:at]), during=work[at], after=sum(work[at + 1 :]))
