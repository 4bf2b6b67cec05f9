"""Let the progress bar of each part of `make reproduce` or `make beyond` show the whole job's time.

The parts are separate commands. The Makefile tells each of them the replications of all, as in
PMT_JOB="study=1000 far=300", and `COSTS` turns those into shares of the work.
"""

import os
import re
from typing import NamedTuple

from pmt.simulation.run.bar import Around


class Cost(NamedTuple):
    """The processor time that one part takes."""

    fixed_seconds: float  # whatever the replications
    seconds: float  # for each replication, as benchmarks/study_speed.py measures it
    planned: float  # for each replication, as `Group.cost` predicts it: the unit of the part's bar


COSTS = {
    "study": Cost(0.0, 4.4, 9.9),
    "far": Cost(0.0, 0.3, 0.41),
    "readings": Cost(200.0, 7.0, 3.0),  # with the hospital stays and the report
    "beyond": Cost(0.0, 10.0, 6.6),
    "theory": Cost(0.0, 4.1, 1.85),
    "families": Cost(60.0, 1.3, 0.77),
}


def around(part: str) -> Around:
    """Return the work before, during and after a part, in the units of its bar; or no work."""
    given = dict(re.findall(r"(\w+)=(\d+)", os.environ.get("PMT_JOB", "")))
    if part not in given or not given.keys() <= COSTS.keys():
        return Around()
    unit, at = COSTS[part].planned / COSTS[part].seconds, list(given).index(part)
    work = [unit * (COSTS[k].fixed_seconds + COSTS[k].seconds * int(n)) for k, n in given.items()]
    return Around(part, before=sum(work[:at]), during=work[at], after=sum(work[at + 1 :]))
