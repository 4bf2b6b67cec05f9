"""What a run of a regression study prints before and after."""

import numpy as np
import pandas as pd

from pmt.runtime.targets import Record
from pmt.simulation.regression.group import RegressionGroup, term_name
from pmt.simulation.run.ledger import Account
from pmt.simulation.run.progress import keys

_LONGEST_TABLE, _MOST_TERMS = 18, 20


def truths(groups: list[RegressionGroup]) -> str:
    """State the true coefficients of each setting, since merged configs can surprise."""
    lines: dict[str, None] = {}
    for group in groups:
        terms = [f"{term_name(j)} = {b:g}" for j, b in enumerate(group.truth) if b or j == 0]
        more = f" and {len(terms) - _MOST_TERMS} more" * (len(terms) > _MOST_TERMS)
        lines[f"Truth in {group.setting.name}: {', '.join(terms[:_MOST_TERMS])}{more}."] = None
    return "\n".join(lines)


def error_table(accounts: list[Account]) -> str:
    """Show, for each group, the MSE of the clean cell and of each estimator's worst other cell."""
    rows: list[Record] = []
    for account in accounts:
        group, used = account.group, account.total("done") - account.total("failed")
        with np.errstate(divide="ignore", invalid="ignore"):
            mse = account.total("sum") / used
            mcse = np.sqrt(np.maximum(account.total("square") / used - mse**2, 0) / (used - 1))
        clean = np.array([epsilon == 0 for epsilon, _ in group.cells])
        for kind, cells in (("clean", np.flatnonzero(clean)), ("worst", np.flatnonzero(~clean))):
            if account.total("done")[cells].any():
                rows.append(keys(group))
                rows[-1] |= {"cell": kind}
                for e, entry in enumerate(group.estimators):
                    at = cells[np.nan_to_num(mse[cells, e], nan=-1).argmax()], e
                    shown = f"{mse[at]:.3g}" if used[at] else "failed"
                    error = f" ({float(f'{mcse[at]:.1g}'):g})" if used[at] > 1 else ""
                    rows[-1][entry.name] = shown + error
    if not rows:
        return "Nothing falls to this shard."
    title = "MSE (Monte Carlo error), in the clean cell and in each estimator's worst other cell:\n"
    table = pd.DataFrame(rows).astype({"n": int, "p": int})
    if set(table["cell"]) == {"clean"}:
        title, table = "MSE (Monte Carlo error):\n", table.drop(columns="cell")
    if len(table) > _LONGEST_TABLE:
        by_setting = table.groupby("setting")
        table = table[table["p"].eq(by_setting["p"].transform("max"))]
        table = table[table["n"].eq(table.groupby("setting")["n"].transform("min"))]
        title = f"At each setting's largest p and smallest n: {title}"
    blocks = table.groupby([table[name].isna() for name in table], sort=False)  # by estimators
    return title + "\n".join(block.dropna(axis=1).to_string(index=False) for _, block in blocks)
