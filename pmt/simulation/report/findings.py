"""Where a method misses its nominal level, or is biased, in sentences.

A rate misses if an exact binomial test says so, and a bias is clear if a t test does. Both have
Bonferroni's correction for all that is checked. So unbiased methods that keep their levels are
accused in at most about 5% of reports.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pmt.reporting.numbers import can_be_best, fits_behind, partial_basis, with_error
from pmt.simulation.report.views import View

_FALSE_ALARM = 0.05
_NEGLIGIBLE_BIAS = 0.1  # in empirical standard errors
_FEWEST_FOR_BIAS = 30  # replications; with fewer, skewed estimates would fool the t test
_ROUNDING = 1e-10


class Rate(NamedTuple):
    """A rate with a nominal value, and the words for missing it."""

    measure: str
    nominal: float
    view: View
    noun: str
    too_high: str
    too_low: str


def _rates(terms: View) -> list[Rate]:
    """Return the size and the coverage, as far as these rows show them."""
    rows, level = terms.rows, terms.summary.level
    size = Rate(
        "rejection",
        1 - level,
        terms.only(rows["truth"] == rows["null_value"]).having("rejection"),
        "size",
        "rejects a true null hypothesis too often",
        "rejects a true null hypothesis more rarely than its level allows",
    )
    high, low = "covers the truth more often than it needs to", "covers the truth too rarely"
    coverage = Rate("coverage", level, terms.having("coverage"), "coverage", high, low)
    return [rate for rate in (size, coverage) if len(rate.view.rows)]


def _misses(rate: Rate, threshold: float) -> pd.Series:
    """Return 1 for each row whose rate is clearly too high, -1 if too low, and else 0."""
    rows = rate.view.rows
    n = fits_behind(rows, rate.measure).to_numpy(int)
    events = np.round(rows[rate.measure].to_numpy(float) * n)
    high, low = special.bdtrc(events - 1, n, rate.nominal), special.bdtr(events, n, rate.nominal)
    return pd.Series((high < threshold) * 1 - (low < threshold), rows.index)


def _extent(view: View, found: pd.DataFrame, worst: int, measure: str) -> tuple[str, str]:
    """Return the words for in how many cells a fault was `found`, and for where it is worst."""
    row, total = view.rows.loc[worst], (view.rows["estimator"] == found["estimator"].iloc[0]).sum()
    place = view.place(view.levels.loc[worst, view.varying].to_dict())
    where, used = (f", at {place}" if place else ""), fits_behind(view.rows, measure)[worst]
    if used < row["reps"]:
        needed = {"rejection": "a test", "coverage": "an interval"}.get(measure, "an estimate")
        where += f", among the {used:,} of {row['reps']:,} replications in which it gave {needed}"
    return f" in {len(found)} of {total} cells, at worst" if total > 1 else ",", where


def _cleared(view: View, accused: pd.Series, measure: str) -> tuple[str, str]:
    """Return the estimators that are never `accused`, and a sentence if some fits are left out."""
    rows = view.rows[~view.rows["estimator"].isin(view.rows["estimator"][accused])]
    labels = {name: look.label for name, look in view.looks.items()}
    basis = partial_basis(rows, measure, labels)
    caveat = f" That rests on only some of the replications: {basis}." if basis else ""
    return ", ".join(labels[name] for name in rows["estimator"].unique()), caveat


def _of_rate(rate: Rate, threshold: float) -> Iterator[tuple[int, str]]:
    """Yield sentences, each with its rank: 1 if harmful, 2 if harmless, and 3 if the rate held."""
    view, measure, misses = rate.view, rate.measure, _misses(rate, threshold)
    for (name, sign), rows in view.rows[misses != 0].groupby(["estimator", misses], sort=False):
        worst = (sign * rows[measure]).idxmax()
        (extent, where), row = _extent(view, rows, worst, measure), rows.loc[worst]
        yield (
            1 if (sign > 0) == (measure == "rejection") else 2,
            f"{view.looks[name].label} {rate.too_high if sign > 0 else rate.too_low}{extent} "
            f"{100 * row[measure]:.1f}% (MCSE {100 * row[f'{measure}_mcse']:.1f}) for a nominal "
            f"{100 * rate.nominal:.4g}%{where}.",
        )
    names, caveat = _cleared(view, misses != 0, measure)
    if names:
        reps = fits_behind(view.rows, measure).min()
        unseen = -special.ndtri(threshold) * math.sqrt(rate.nominal * (1 - rate.nominal) / reps)
        yield (
            3,
            f"No cell shows a miss of the nominal {rate.noun} for {names}. With {reps:,} "
            f"replications, a miss of {100 * unseen:.1f} points is as likely seen as not.{caveat}",
        )


def _of_bias(view: View, threshold: float) -> Iterator[tuple[int, str]]:
    """Yield sentences, each with its rank: 0 for a clear bias, and 3 for none."""
    rows, reps = view.rows, fits_behind(view.rows, "bias")
    least = np.maximum(-special.stdtrit(reps - 1, threshold) / np.sqrt(reps), _NEGLIGIBLE_BIAS)
    size = rows["bias"].abs() / rows["empirical_se"]
    is_biased = (size > least) & (rows["bias"].abs() > _ROUNDING * rows["truth"].abs())
    is_biased |= np.isinf(rows["bias"])
    for name, biased in rows[is_biased].groupby("estimator", sort=False):
        worst = biased["bias"].abs().idxmax()
        (extent, where), row = _extent(view, biased, worst, "bias"), biased.loc[worst]
        bias = with_error(row["bias"], row["bias_mcse"]).replace("(", "(MCSE ")
        relative = f", which is {size[worst]:.2g} of its empirical SE" if size[worst] < 100 else ""
        yield 0, f"{view.looks[name].label} is biased{extent} by {bias}{relative}{where}."
    names, caveat = _cleared(view, is_biased, "bias")
    if names:
        yield (
            3,
            f"No cell shows a clear bias for {names}. A bias of {least.max():.2g} empirical "
            f"standard errors is as likely seen as not.{caveat}",
        )


def on_terms(terms: View) -> list[str]:
    """Return the sentences on bias, size and coverage: the faults first, and then what held."""
    rates = _rates(terms)
    estimated = terms.only(fits_behind(terms.rows, "bias") >= _FEWEST_FOR_BIAS).having("bias")
    checks = len(estimated.rows) + sum(len(rate.view.rows) for rate in rates)
    threshold = _FALSE_ALARM / 2 / max(checks, 1)
    ranked = [sentence for rate in rates for sentence in _of_rate(rate, threshold)]
    ranked += _of_bias(estimated, threshold) if len(estimated.rows) else []
    return [text for _, text in sorted(ranked, key=lambda pair: pair[0])]


def on_error(cells: View) -> list[str]:
    """Return a sentence on which estimator most often has the lowest MSE."""
    view = cells.having("mse")
    competes = can_be_best(view.rows, "mse", view.summary.unconverged)
    rivals = view.only(competes & np.isfinite(view.rows["mse"]) & ~view.is_oracle)
    if len(view.only(~view.is_oracle).of("estimator")) < 2 or not len(rivals.rows):
        return []
    places = [rivals.levels[key].cat.codes for key in view.levels if key != "estimator"]
    best = rivals.rows["estimator"][rivals.rows["mse"].groupby(places).idxmin()]
    name, wins = next(iter(best.value_counts().items()))
    text = f"{view.looks[name].label} has the lowest MSE in {wins} of {len(best)} cells."
    text += " The oracle does not compete." if view.is_oracle.any() else ""
    text += view.basis("mse")
    return [text if competes.all() else f"{text} Such values do not compete."]


def on_troubles(cells: View) -> Iterator[str]:
    """Yield a sentence for each estimator whose fits failed, did not converge or warned."""
    fits = cells.rows.drop_duplicates([*cells.summary.keys, "estimator"])
    counts = fits.reindex(columns=["reps", "failures", "unconverged", "warnings"], fill_value=0)
    is_kept = cells.summary.unconverged == "keep"
    fate = "kept (unconverged=drop leaves them out)" if is_kept else "left out"
    totals = counts.groupby(fits["estimator"], sort=False).sum().astype(int)
    for name, (reps, failures, unconverged, warned) in totals.iterrows():
        troubles = {
            "failed, and are left out of every measure": failures - unconverged,
            f"did not converge, and are {fate}": unconverged,
            "warned": warned,
        }
        if said := [f"{count:,} {what}" for what, count in troubles.items() if count]:
            yield f"Of the {reps:,} fits of {cells.looks[name].label}, {'; '.join(said)}."
