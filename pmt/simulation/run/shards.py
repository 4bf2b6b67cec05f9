"""Which replications one task of an array computes."""

import os
import re
import time
from dataclasses import dataclass

import numpy as np

from pmt.arrays import IntArray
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


@dataclass(frozen=True)
class Share:
    """Of a group's replications, every `count`-th run of `length`, from run number `turn`."""

    reps: range
    turn: int = 0
    count: int = 1
    length: int = 1

    def __contains__(self, rep: object) -> bool:
        is_planned = isinstance(rep, int) and rep in self.reps
        return is_planned and (rep - self.reps.start) // self.length % self.count == self.turn  # type: ignore[operator]

    def __len__(self) -> int:
        rounds, rest = divmod(len(self.reps), self.count * self.length)
        return rounds * self.length + min(max(rest - self.turn * self.length, 0), self.length)

    def places(self, reps: IntArray) -> IntArray:
        """Return where these replications stand in the share, or -1 for those of others."""
        runs, within = np.divmod(reps - self.reps.start, self.length)
        is_mine = (runs >= 0) & (reps < self.reps.stop) & (runs % self.count == self.turn)
        return np.where(is_mine, runs // self.count * self.length + within, -1)

    def reps_at(self, places: IntArray) -> IntArray:
        """Invert `places`."""
        rounds, within = np.divmod(places, self.length)
        return self.reps.start + (rounds * self.count + self.turn) * self.length + within


def deal(plan: Plan, shard: Shard) -> list[Share]:
    """Deal each group's replications like cards, starting with the shards that have least to do.

    All shards get the same mix of groups, so their costs agree even where the estimate is wrong.
    The deal never looks at the store, so shards that start at different times agree on it.
    """
    length = _RUN if len(plan.reps) >= 20 * _RUN else 1
    loads, shares = [0.0] * shard.count, {}
    costs = [group.cost * group.slots for group in plan.groups]
    for g in sorted(range(len(costs)), key=lambda g: -costs[g]):
        for turn, index in enumerate(sorted(range(shard.count), key=loads.__getitem__)):
            share = Share(plan.reps_of(plan.groups[g]), turn, shard.count, length)
            loads[index] += costs[g] * len(share)
            if index == shard.index:
                shares[g] = share
    return [shares[g] for g in range(len(costs))]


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
            "there are. Give shard=i/K, with i from 0."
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
