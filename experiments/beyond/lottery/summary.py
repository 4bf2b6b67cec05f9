"""From the lottery's fits to a row for each design, and to ratios by kind of design."""

import numpy as np
import pandas as pd

from experiments.beyond.lottery.breaches import BREACHES
from experiments.beyond.lottery.designs import COLUMNS, CONTAMINATIONS, FAMILIES, PATTERNS
from experiments.beyond.lottery.rivals import LABELS, RIVALS

POOR = 1.2  # times the best constant's loss
CLAIMS = ["false_discoveries", "found", "responses_covered", "means_covered", "is_plain"]
_DESIGN = [
    "n",
    "p",
    "effects",
    "pattern",
    "breach",
    "columns",
    "contamination",
    "mean_count",
    "size",
    "zeros",
]


def by_design(rows: pd.DataFrame) -> pd.DataFrame:
    """Return each design, each estimator's loss on it, and the outcome of our claims.

    A fit that failed has an infinite loss. One that does not apply has none.
    """
    rows = rows.set_index(["family", "rep"])
    loss = rows["loss"].mask(rows["status"] == "failed", np.inf)
    losses = rows.assign(loss=loss).pivot(columns="estimator", values="loss")
    designs, claims = (
        rows[rows["estimator"] == name].reindex(columns=columns)
        for name, columns in (("constant", _DESIGN), ("ours", CLAIMS))
    )
    designs["columns"] = np.array(COLUMNS)[designs["columns"].astype(int)]
    designs["pattern"] = np.array(PATTERNS)[designs["pattern"].astype(int)]
    designs["breach"] = np.array(BREACHES)[designs["breach"].astype(int)]
    designs["contamination"] = np.array(CONTAMINATIONS)[designs["contamination"].astype(int)]
    designs = designs.astype(dict.fromkeys(["n", "p", "effects"], int))
    return (
        designs.join(losses[[name for name in LABELS if name in losses]]).join(claims).reset_index()
    )


def _kinds(draws: pd.DataFrame) -> dict[str, pd.Series]:
    is_clean, is_wide = draws["contamination"] == "none", draws["p"] > draws["n"]
    kinds = {"all": draws["n"] > 0, "clean": is_clean, "contaminated": ~is_clean}
    kinds |= {f"outliers: {sort}": draws["contamination"] == sort for sort in CONTAMINATIONS[1:]}
    kinds |= {f"columns: {sort}": draws["columns"] == sort for sort in COLUMNS}
    kinds |= {f"effects: {sort}": draws["pattern"] == sort for sort in PATTERNS}
    kinds |= {f"rows: {sort}": draws["breach"] == sort for sort in BREACHES[1:]}
    kinds |= {"n >= p": ~is_wide, "p > n": is_wide, "extra zeros": draws["zeros"] > 0}
    return kinds | {
        "1 or 2 effects": draws["effects"] <= 2,
        "over 10 effects": draws["effects"] > 10,
    }


def ratios(draws: pd.DataFrame) -> pd.DataFrame:
    """Return the geometric mean of our loss over each rival's, by family and kind of design.

    A failed fit counts as the best constant's loss, or 10 times that if the failure is ours.
    """
    found = []
    for family in FAMILIES:
        of_family = draws[draws["family"] == family]
        ours = of_family["ours"].mask(np.isinf(of_family["ours"]), 10 * of_family["constant"])
        for rival in (name for name in RIVALS if name in of_family):
            logs = np.log(
                ours / of_family[rival].mask(np.isinf(of_family[rival]), of_family["constant"])
            )
            for kind, is_of_kind in _kinds(of_family).items():
                if len(some := logs[is_of_kind].dropna()):
                    ratio = np.exp(some.mean())
                    found.append((family, kind, rival, len(some), ratio, ratio * some.sem()))
    return pd.DataFrame(
        found, columns=["family", "kind", "rival", "designs", "ratio", "ratio_mcse"]
    )


def failings(draws: pd.DataFrame) -> pd.DataFrame:
    """Return how often each estimator fails, or is clearly worse than a constant."""
    found = [
        (
            family,
            name,
            len(losses),
            int(np.isinf(losses).sum()),
            (losses / of_family["constant"] > POOR).sum() / len(losses),
        )
        for family in FAMILIES
        for of_family in [draws[draws["family"] == family]]
        for name in ("ours", *RIVALS)
        if name in of_family and len(losses := of_family[name].dropna())
    ]
    table = pd.DataFrame(found, columns=["family", "estimator", "designs", "failures", "poor"])
    return table.assign(poor_mcse=np.sqrt(table["poor"] * (1 - table["poor"]) / table["designs"]))


def claims(draws: pd.DataFrame, by: str = "family") -> pd.DataFrame:
    """Return the mean of each of the `CLAIMS` by family or breach, with its Monte Carlo error."""
    groups = draws.groupby(by, sort=False)[CLAIMS]
    return groups.mean().join(groups.sem().add_suffix("_mcse")).reset_index()
