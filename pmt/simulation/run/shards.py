"""Which fits one task of an array computes."""

import os
import re
import time
from dataclasses import dataclass

import numpy as np

from pmt.arrays import IntArray, Mask
from pmt.exceptions import UserError
from pmt.simulation.define.plan import Plan
from pmt.simulation.storage.store import Store

# Consecutive replications that stay together in a large study, so that files seldom overlap.
_RUN = 5
# Of Slurm, Grid Engine, PBS Pro, Torque and LSF. Outside an array, LSF sets its own to 0.
_TASK_NUMBERS = (
    "SLURM_ARRAY_TASK_ID",
    "SGE_TASK_ID",
    "PBS_ARRAY_INDEX",
    "PBS_ARRAYID",
    "LSB_JOBINDEX",
)


@dataclass(frozen=True)
class Shard:
    """Share `index` of `count`."""

    index: int = 0
    count: int = 1

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"


@dataclass(frozen=True, eq=False)
class Share:
    """The fits of a group that fall to one shard: all slots of its `reps`, unless `partial`."""

    reps: IntArray  # in rising order
    partial: dict[int, range]  # the slots, in a replication that it shares with another shard

    def __contains__(self, rep: object) -> bool:
        return bool(self.places(np.array([rep]))[0] >= 0)

    def places(self, reps: IntArray) -> IntArray:
        """Return where these replications stand in the share, or -1 for those of others."""
        first, after = (np.searchsorted(self.reps, reps, side) for side in ("left", "right"))
        return np.where(after > first, first, -1)

    def owned(self, slots: int) -> Mask:
        """Tell for each of its replications (rows) and each slot whether the fit is its own."""
        owned = np.ones((len(self.reps), slots), bool)
        for rep, own in self.partial.items():
            owned[self.reps == rep] = [slot in own for slot in range(slots)]
        return owned


def _share(dealt: IntArray, rest: range, fits: range, slots: int) -> Share:
    """Return a share of the `dealt` replications, and of these `fits` among the `rest`."""
    pieces = {
        rest[i]: range(max(fits.start - i * slots, 0), min(fits.stop - i * slots, slots))
        for i in (range(fits.start // slots, fits[-1] // slots + 1) if fits else ())
    }
    partial = {rep: own for rep, own in pieces.items() if len(own) < slots}
    return Share(np.append(dealt, list(pieces)).astype(int), partial)


def deal(plan: Plan, shard: Shard) -> list[Share]:
    """Deal each group's replications like cards, and cut what is left over into equal pieces.

    All shards get the same mix of groups, so their costs agree even where the estimate is wrong.
    A piece has whole samples, with all their estimators, unless the shards outnumber the samples.
    The deal never looks at the store, so shards that start at different times agree on it.
    """
    count, loads, shares = shard.count, np.zeros(shard.count), {}
    length = _RUN if len(plan.reps) >= _RUN * max(count, 20) else 1
    samples = sum(len(plan.reps_of(group)) * len(group.cells) for group in plan.groups)
    costs = [group.cost * group.slots for group in plan.groups]
    for number in sorted(range(len(costs)), key=lambda number: -costs[number]):
        group = plan.groups[number]
        reps, unit = plan.reps_of(group), len(group.estimators) if samples >= count else 1
        rest = reps[len(reps) - len(reps) % (count * length) :]
        each, extra = divmod(len(rest) * group.slots // unit, count)
        sizes = np.full(count, each * unit)
        sizes[np.argsort(loads, kind="stable")[:extra]] += unit  # for those that have least to do
        loads += group.cost * sizes
        dealt = np.arange(reps.start, rest.start).reshape(-1, count, length)[:, shard.index]
        first = int(sizes[: shard.index].sum())
        fits = range(first, first + int(sizes[shard.index]))
        shares[number] = _share(dealt.ravel(), rest, fits, group.slots)
    return [shares[number] for number in range(len(costs))]


def array_variable() -> str | None:
    """Return the variable by which a scheduler numbers this task, if it is one of an array."""
    found = (name for name in _TASK_NUMBERS if os.environ.get(name, "").isdecimal())
    return next((k for k in found if (k, os.environ[k]) != ("LSB_JOBINDEX", "0")), None)


def choose_shard(text: object, plan: Plan, store: Store) -> Shard:
    """Read `i/K` or "none"; or for "auto", find this task's place in its array."""
    if text != "auto":
        return parse_shard(text)
    if (variable := array_variable()) in (None, "SLURM_ARRAY_TASK_ID"):
        return detect_shard(plan, store)
    if variable != "SGE_TASK_ID":
        raise UserError(
            f"This task has the number {variable}, but its scheduler does not say how many tasks "
            "there are. Give shard=i/K, with i from 0, or shard=none for a whole study in each."
        )
    index, low, high = (int(os.environ[f"SGE_TASK_{key}"]) for key in ("ID", "FIRST", "LAST"))
    indices = range(low, high + 1, int(os.environ.get("SGE_TASK_STEPSIZE", 1)))
    return Shard(indices.index(index), len(indices))


def parse_shard(text: object) -> Shard:
    """Read `i/K`, or "none" for the whole study."""
    if str(text).lower() in ("none", "false"):
        return Shard()
    match = re.fullmatch(r"(\d+)/(\d{1,6})", str(text))
    if not match or int(match[1]) >= int(match[2]):
        raise UserError(
            f"shard={text} is impossible: give i/K with i from 0 to K - 1, auto or none."
        )
    return Shard(int(match[1]), int(match[2]))


def detect_shard(plan: Plan, store: Store) -> Shard:
    """Return this task's place in a Slurm array, or the whole study outside one.

    An evenly spaced array that starts at 0 or 1 shares out all that is missing. Any other array
    within the range of an earlier one is a resubmission: each task takes up its former share.
    """
    if "SLURM_ARRAY_TASK_ID" not in os.environ:
        return Shard()
    try:
        index, low, high = (int(os.environ[f"SLURM_ARRAY_TASK_{k}"]) for k in ("ID", "MIN", "MAX"))
        step = int(os.environ.get("SLURM_ARRAY_TASK_STEP", 1))
        count = int(os.environ.get("SLURM_ARRAY_TASK_COUNT", (high - low) // step + 1))
    except (KeyError, ValueError) as error:
        raise UserError(
            f"Cannot read Slurm's array variables ({error}). Give shard=i/K."
        ) from error
    indices = range(low, high + 1, high - low if count == 2 else max(step, 1))
    even = len(indices) == count and index in indices
    if not (even and low <= 1 < count):
        for earlier in store.notes(f"array-{plan.id}"):
            former = range(*earlier["range"])
            if index in former and low in former and high in former:
                return Shard(former.index(index), len(former))
    if not even:
        raise UserError(
            f"This Slurm array ({count} tasks from {low} to {high}) is uneven, and no earlier "
            "array ran this study here. Submit a whole range, or give shard=$SLURM_ARRAY_TASK_ID/K."
        )
    note = {"range": [low, high + 1, indices.step], "time": time.time()}
    store.write_note(f"array-{plan.id}-{low}-{high}-{indices.step}", note)
    return Shard(indices.index(index), count)
