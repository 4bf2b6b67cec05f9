"""The parts of `make reproduce`, so that each part's progress bar can speak of the whole job.

The Makefile puts the replications of the study, the theory studies and the readings in PMT_JOB.
"""

import os

from pmt.simulation.run.bar import Around

# In the units of `Group.cost`, which are about processor seconds: a fixed part, and a replication.
COSTS = {"study": (0.0, 13.4), "theory": (0.0, 3.5), "readings": (400.0, 7.0)}


def around(part: str) -> Around:
    """Return the work that comes before and after a part. Outside the job there is none."""
    given = os.environ.get("PMT_JOB", "").split()
    if len(given) != len(COSTS) or not all(map(str.isdigit, given)):
        return Around()
    costs = [
        fixed + each * int(reps) for (fixed, each), reps in zip(COSTS.values(), given, strict=True)
    ]
    at = list(COSTS).index(part)
    return Around(part, before=sum(costs[:at]), own=costs[at], after=sum(costs[at + 1 :]))
