"""How far a study is, in words and small tables."""

from collections import Counter
from datetime import timedelta

import numpy as np
import pandas as pd

from pmt._runtime.parallel import Workers
from pmt._runtime.targets import Record
from pmt.reporting.plain_text import one_line
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.grid import spelled
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.run import ledger
from pmt.simulation.run.ledger import Account
from pmt.simulation.run.shards import Shard

_SHOWN_MESSAGES, _SHOWN_CHANGES, _LONGEST_TABLE = 10, 6, 18
_NO_CAUSES = {"label", "description", "aim", "_fingerprint_", "uses_pmt"}  # of another id
_TROUBLES = {"ok": "lacks a measure"}


def keys(group: Group) -> Record:
    """Return what identifies a group, for a table."""
    cell = {name: str(value) for name, value in group.cell(0).items() if name not in group.WITHIN}
    return {"setting": group.setting.name} | cell


def spelled_range(reps: range) -> str:
    """Show the replications as the key `reps` takes them."""
    return f"{reps.start}-{reps[-1]}" if reps.start else str(len(reps))


def _differences(before: Record, now: Entry) -> list[str]:
    old, new = before.get("sources", {}), now.sources
    found = [
        f"{key} ({old[key]} to {new[key]})"
        if key[:8] == "package " and key in old and key in new
        else key
        for key in {**new, **old}
        if old.get(key) != new.get(key)
    ]
    edited = tuple(f"{key.partition(' ')[2]}." for key in found if key.startswith("module "))
    named = [
        key
        for key in found
        if not key.startswith("object")
        and (key.startswith("module ") or not key.partition(" ")[2].startswith(edited))
    ]
    found = ["its code or its values"] if found and not named else named
    for part, keys_now in (("arguments", now.arguments), ("study", now.study)):
        names = {**keys_now, **before[part]}.keys() - _NO_CAUSES
        found += [f"the key {k}" for k in sorted(names) if keys_now.get(k) != before[part].get(k)]
    return found or ["the contents of its file"]


def changes(plan: Plan, runs: list[Record], causes: dict[str, str]) -> list[str]:
    """Say what has changed in each entry that earlier runs knew only under other ids.

    `causes` holds, by the new ids, what has changed outside the code.
    """
    lines = []
    for role, entries in (("settings", plan.settings), ("estimators", plan.estimators)):
        for name, entry in entries.items():
            earlier = [record for run in runs if (record := run["plan"][role].get(name))]
            if earlier and all(record["id"] != entry.id for record in earlier):
                differences = _differences(earlier[0], entry)[:_SHOWN_CHANGES]
                listed = causes.get(entry.id) or ", ".join(differences)
                lines.append(f"{name} is computed anew, beside its old results. Changed: {listed}.")
    return lines


def loss_table(accounts: list[Account]) -> str:
    """Show the mean `TRACKED` loss in each group's clean cell, and in its worst other cell."""
    rows: list[Record] = []
    for account in (account for account in accounts if account.group.TRACKED):
        group, used = account.group, account.total("done") - account.total("failed")
        with np.errstate(divide="ignore", invalid="ignore"):
            mse = account.total("sum") / used
            mcse = np.sqrt(np.maximum(account.total("square") / used - mse**2, 0) / (used - 1))
        clean = np.array([not any(cell) for cell in group.cells])
        for sort, cells in (("clean", np.flatnonzero(clean)), ("worst", np.flatnonzero(~clean))):
            if account.total("done")[cells].any():
                rows.append(keys(group) | {"cell": sort})
                for e, entry in enumerate(group.estimators):
                    at = cells[np.nan_to_num(mse[cells, e], nan=-1).argmax()], e
                    shown = f"{mse[at]:.3g}" if used[at] else "failed"
                    has_error = used[at] > 1 and np.isfinite(mcse[at])
                    error = f" ({float(f'{mcse[at]:.1g}'):g})" if has_error else ""
                    rows[-1][entry.name] = shown + error
    if not rows:
        return ""
    title = "MSE (Monte Carlo error), in the clean cell and in each estimator's worst other cell:\n"
    table = pd.DataFrame(rows)
    if set(table["cell"]) == {"clean"}:
        title, table = "MSE (Monte Carlo error):\n", table.drop(columns="cell")
    if len(table) > _LONGEST_TABLE:
        table, title = table.groupby("setting").tail(2), f"At the end of each grid: {title}"
    blocks = table.groupby([table[name].isna() for name in table], sort=False)  # by estimators
    return title + "\n".join(block.dropna(axis=1).to_string(index=False) for _, block in blocks)


def messages(accounts: list[Account], *, with_warnings: bool = True) -> str:
    """List the distinct causes of trouble, each on a new line, with a count and an example."""
    counts: Counter[tuple[str, str, str]] = Counter()
    examples: dict[tuple[str, str, str], tuple[str, str]] = {}
    for account in accounts:
        for key, (count, (rep, slot, text)) in account.messages.items():
            if with_warnings or key[1] != "warned":
                counts[key] += count
                cell = account.group.cell(slot // len(account.group.estimators))
                place = {"setting": account.group.setting.name} | cell | {"rep": rep}
                examples.setdefault(key, (text, spelled(place)))
    lines = []
    for key in sorted(counts, key=lambda key: (key[1] == "warned", -counts[key]))[:_SHOWN_MESSAGES]:
        text, first = examples[key]
        lines += [f"  {key[0]}, {counts[key]:,} {_TROUBLES.get(key[1], key[1])}: {one_line(text)}"]
        lines += [f"    first at {first}"]
    if len(counts) > _SHOWN_MESSAGES:
        lines += ["  The report lists more messages."]
    if ledger.count(accounts, "failed"):
        lines += ["  To compute the failed fits again, add retry=true."]
    return "".join(f"\n{line}" for line in lines)


def left_to_others(plan: Plan, shard: Shard, accounts: list[Account]) -> str:
    """Say how much of the study a shard leaves out."""
    whole = len(plan.reps) * sum(group.slots for group in plan.groups)
    share = sum(account.size for account in accounts)
    return (
        f"This is only shard {shard}: {share:,} of the study's {whole:,} fits. The other "
        f"{whole - share:,} are left to other shards. If this task should compute a whole study, "
        "as in an array over seeds, add shard=none."
    )


def tally(accounts: list[Account], of_shard: bool = False) -> str:
    """Count the fits."""
    done, failed, unconverged = (
        ledger.count(accounts, k) for k in ("done", "failed", "unconverged")
    )
    troubled = f"{failed:,} failed, {unconverged:,} unconverged."
    if of_shard:  # "0 missing" would be taken for the whole
        return f"Fits of this shard: {done:,} done, {troubled}"
    return f"Fits: {done:,} done, {sum(a.missing for a in accounts):,} missing, {troubled}"


def _seconds_left(accounts: list[Account]) -> list[float]:
    """Estimate each group's processor time from its own fits, or from those of the others."""
    done = [account.total("done").sum() for account in accounts]
    spent = [account.total("seconds").sum() for account in accounts]
    expected = sum(fits * account.group.cost for fits, account in zip(done, accounts, strict=True))
    pace = sum(spent) / expected if expected else 1.0
    return [
        account.missing * (seconds / fits if fits else pace * account.group.cost)
        for account, fits, seconds in zip(accounts, done, spent, strict=True)
    ]


def describe(accounts: list[Account], workers: Workers) -> str:
    """Count each group's fits, and estimate the time that the missing ones need."""
    rows = [
        keys(a.group)
        | {"done": ledger.count([a], "done"), "missing": a.missing}
        | {name: ledger.count([a], name) for name in ("failed", "unconverged")}
        for a in accounts
    ]
    counts = tally(accounts) + messages(accounts)
    left = timedelta(seconds=round(sum(_seconds_left(accounts)) / workers.count))
    table = pd.DataFrame(rows).to_string(index=False, na_rep="")
    return f"{table}\n{counts}\nTime remaining: about {left} on {workers}."
