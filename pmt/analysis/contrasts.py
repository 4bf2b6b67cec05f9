"""Every pair of a factor's levels, with Tukey's correction for their number."""

import functools

import numpy as np
import pandas as pd
from scipy import special, stats

from pmt._runtime.errors import unknown
from pmt.analysis.findings import CURVE, FACTOR, LEVEL, QUANTITY, SEASON, Findings
from pmt.exceptions import UserError

_COLUMNS = ["level", "against", "rate_ratio", "lower", "upper", "p_value", "p_adjusted"]


def _only_pair(findings: Findings, name: str) -> pd.DataFrame:
    """Two levels need no correction, so their pair is the first of their ratios."""
    first = findings["ratios"][findings["ratios"]["variable"] == name].head(1)
    words = first["contrast"].str.removesuffix(", on average").str.split("against ", n=1)
    level = first["term"].str.removeprefix(name).str.removeprefix("=").replace("", "1")
    pair = first.assign(level=level, against=words.str[1], p_adjusted=first["p_value"])
    return pair[_COLUMNS].reset_index(drop=True)


@functools.cache
def _critical(levels: int, df: float) -> float:
    """Return the t beyond which a pair differs, by Tukey's rule. SciPy takes long to find it."""
    return float(stats.studentized_range.isf(LEVEL, levels, df) / 2**0.5)


def _corrected(pairs: pd.DataFrame, levels: int) -> pd.DataFrame:
    """Refer each ratio to the studentized range (Tukey and Kramer), as emmeans does."""
    pairs["p_adjusted"] = (len(pairs) * pairs["p_value"]).clip(upper=1)  # of profiled pairs
    pairs["df"] = [float(f"{df:.2g}") for df in pairs["df"]]
    for df, some in pairs.dropna(subset=["std_error", "df"]).groupby("df"):
        t = some["log_ratio"].abs() / some["std_error"].clip(lower=1e-300)
        p_values = 2 * special.stdtr(df, -t)
        adjusted = stats.studentized_range.sf(np.minimum(2**0.5 * t, 1e3), levels, df)
        margin = _critical(levels, df) * some["std_error"]
        pairs.loc[some.index, ["lower", "upper", "p_value", "p_adjusted"]] = np.column_stack(
            [
                some["log_ratio"] - margin,
                some["log_ratio"] + margin,
                p_values,
                np.clip(
                    adjusted, p_values, len(pairs) * p_values
                ),  # far out, the integral is rough
            ]
        )
    with np.errstate(over="ignore"):
        pairs[["rate_ratio", "lower", "upper"]] = np.exp(pairs[["log_ratio", "lower", "upper"]])
    return pairs[_COLUMNS]


def contrasts(findings: Findings, name: str) -> pd.DataFrame:
    """Return a row for each pair of the levels of a factor."""
    shapes = findings["shapes"]
    if name not in shapes:
        raise unknown("variable", name, shapes)
    if name in findings["pairs"]:
        return _corrected(pd.DataFrame(findings["pairs"][name]), shapes[name]["levels"])
    words = findings["ratios"]["contrast"][findings["ratios"]["variable"] == name]
    is_pair = (
        shapes[name]["kind"] in (FACTOR, QUANTITY, CURVE, SEASON) and shapes[name]["levels"] == 2
    )
    if is_pair and words.str.contains("against ").all():
        return _only_pair(findings, name)
    raise UserError(
        f"{name} is no factor, so it has no pairs of levels. Its effect is in `ratios`. To make a "
        "column a factor, name it in data.categorical."
    )
