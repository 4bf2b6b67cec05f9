"""What the checks found, in words: what was mended, what was not, and what is worth knowing."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pmt.analysis.conclusions.verdicts import Tested
from pmt.analysis.findings import CURVE, INTERACTION, LEVEL, QUANTITY, SEASON
from pmt.analysis.model import diagnostics
from pmt.analysis.model.checks import SUSPICIOUS_SHARE
from pmt.analysis.model.model_fit import CheckedFit
from pmt.analysis.model.procedure import Analysis
from pmt.analysis.model.terms import Term
from pmt.estimators.fit_warnings import TOO_MANY_REJECTED, about_hidden_outliers
from pmt.estimators.patterns import shared_pattern
from pmt.fitting.inputs.frames import Coding
from pmt.fitting.inputs.sample import Sample
from pmt.inference.units import FEWEST_GROUPS
from pmt.reporting.numbers import significant
from pmt.tables.dataset import listing
from pmt.tables.structure import is_constant_within

_NOT_ASSURED = "The error rate of 5% is not assured"
_STUDIED_GROUPS, _STUDIED_TIMES = 10, 50  # the calibration study has no fewer
_STUDIED_EVENTS = 3  # rows with an event, for each column
_DOUBTFUL = 1.25  # an inflation of the variance by rows near the bar
_FEWEST_IN_A_PATTERN = 4
_NO_DISPERSION = 1e-3
_INFLATION = 10  # of a variance, by collinearity


def _finding(term: Term) -> str:
    names = " and ".join(term.variables)
    if term.kind == INTERACTION:
        return "the effect of {} depends on {}".format(*term.variables)
    if term.kind == SEASON:
        return f"the counts follow a cycle in {names}"
    return f"the effect of {names} is curved" if term.kind == CURVE else f"{names} has an effect"


def additions(analysis: Analysis, clear: set[str]) -> list[str]:
    """Say what was put into the model. Other terms may explain it too, unless it is `clear`."""
    time = analysis.fit.design.variables.time
    findings = {
        _finding(term): ":".join(sorted(term.variables)) in clear
        for term in analysis.added
        if term.variables != (time,) or time in clear
    }
    return [
        f"{'The checks show' if is_clear else 'There are signs'} that {text}, so the model allows "
        "for that."
        for text, is_clear in findings.items()
    ]


def drift(analysis: Analysis, clear: set[str]) -> list[str]:
    """Say that the time has a curve, where that is only an adjustment, as its trend always is."""
    time = analysis.fit.design.variables.time
    if time in clear or not any(term.variables == (time,) for term in analysis.added):
        return []
    return [
        f"The counts drift with {time}, perhaps by chance. The model lets its course be a curve."
    ]


def dispersion(fit: CheckedFit) -> str:
    """Say how the counts vary."""
    weights = fit.quasi.units.weights
    if fit.is_binary:
        return (
            f"{fit.data.response} is 0 or 1, so its mean is a risk. The ratios are risk ratios, "
            "and not odds ratios."
        )
    if zeros := np.average(diagnostics.Distribution.of(fit).extra_zero, weights=weights):
        return (
            f"There are more zeros than counts usually have: about {zeros:.0%} of the rows are "
            "extra zeros. The ratios are of the overall mean, with those zeros in it."
        )
    if fit.tests.variance_ratio < _NO_DISPERSION:
        return "The model fits the counts almost exactly, as if they were computed and not counted."
    if fit.tests.variance_ratio < 1:
        return (
            "The counts are underdispersed: their variance is "
            f"{significant(fit.tests.variance_ratio, 2)} times Poisson's. "
            "The intervals allow for that."
        )
    if not diagnostics.is_overdispersed(fit):
        if diagnostics.missed_zeros(fit):
            return "The counts are not overdispersed, but Poisson counts would have zeros."
        return "The counts are not overdispersed: they vary about as Poisson counts do."
    mean, size = np.average(fit.quasi.mu, weights=weights), 1 / fit.quasi.dispersion
    return (
        f"The counts are overdispersed: at their mean of {significant(mean)}, the variance is "
        f"{significant(1 + mean / size, 2)} times Poisson's. The fit allows for that, as a "
        f"negative binomial of size {significant(size, 2)}."
    )


def _lacking(term: Term, analysis: Analysis) -> str:
    names = [name if name.isidentifier() else f"`{name}`" for name in term.variables]
    remedy = " * ".join(names)
    if term.kind == CURVE:
        steps = len(np.unique(analysis.fit.design.variables.values[term.variables[0]]))
        remedy = f"C({remedy})" if steps < 8 else f"bs({remedy}, df={8 if term.refines else 4})"
    return (
        f"The model lacks something: {_finding(term)}. Until it allows for that, the conclusions "
        f"may be wrong. Put {remedy} into data.formula."
    )


def _pattern(fit: CheckedFit) -> Iterator[str]:
    data, has_several = fit.data, fit.data.units.counts @ ~fit.kept >= _FEWEST_IN_A_PATTERN
    if not has_several or data.table.empty or data.units.groups is not None:
        return
    coding = Coding.of(data.table)
    sample = Sample(data.X.to_numpy(), data.y, data.units.counts, data.offset, coding)
    is_odd = ~fit.kept & ~fit.first.suspects.is_in_cluster
    if found := shared_pattern(sample, data.X.columns.to_numpy(), is_odd):
        yield (
            f"The rows that are set aside share a pattern: they are {found.found:.0%} of those "
            f"with {found.text}, and {found.expected:.1%} of the others. Unless those rows are "
            "wrong, the model lacks a term for them, which data.formula can give it."
        )


def _on_many_rows(fit: CheckedFit) -> str:
    return (
        f"{fit.share_set_aside:.0%} of the rows are set aside, and the answer describes only the "
        "others. The table may mix two populations, or lack a variable or its data.exposure."
    )


def faults(analysis: Analysis) -> Iterator[str]:
    """Yield what is wrong with the model, and could not be mended."""
    fit = analysis.fit
    data, units = fit.data, fit.data.units
    if units.has_too_few_groups:
        name = data.roles["groups"]
        yield (
            f"{name} gives too few groups ({units.n_groups}) to tell an effect from chance: "
            f"that takes {FEWEST_GROUPS}. So nothing is claimed. To describe these groups alone, "
            f"give data.groups=none and data.categorical={name}."
        )
    yield from (_lacking(term, analysis) for term in analysis.lacking)
    if zeros := diagnostics.missed_zeros(fit):
        yield (
            f"There are no zeros, where about {zeros:,.0f} would be expected. If rows without an "
            "event were not recorded, the ratios hold only among the recorded rows, and are too "
            "near 1 for all. To mend that, add the rows with a count of 0."
        )
    for name in diagnostics.unmodelled_groupings(fit):
        yield (
            f"Rows with the same {name} resemble each other, so the intervals are too narrow and "
            f"the verdicts may be wrong. data.groups={name} allows for that."
        )
    if diagnostics.depends_on_order(fit):
        yield (
            "Neighbouring rows resemble each other. Unless they were sorted by their counts, the "
            "intervals are too narrow and the verdicts may be wrong. Name their groups by "
            "data.groups, or their time by data.time."
        )
    if fit.share_set_aside > TOO_MANY_REJECTED:
        yield _on_many_rows(fit)
    yield from _pattern(fit)


def doubts(fit: CheckedFit) -> Iterator[str]:
    """Yield the kinds of table in which the calibration study misses, or which it lacks."""
    units = fit.data.units
    if FEWEST_GROUPS <= units.n_groups < _STUDIED_GROUPS:
        yield f"{_NOT_ASSURED} with only {units.n_groups} groups."
    elif units.has_dominant_groups:
        yield f"{_NOT_ASSURED}, since a few of the {units.n_groups} groups hold most of the rows."
    if units.time is not None and units.n_groups < FEWEST_GROUPS:
        times = len(np.unique(units.time))
        if 1 < times < _STUDIED_TIMES:
            yield f"{_NOT_ASSURED} with only {times} points in time."
    events = fit.quasi.units.counts @ (fit.quasi.deviance.y > 0)
    if events < _STUDIED_EVENTS * len(fit.quasi.point.theta):
        yield f"{_NOT_ASSURED} with so few rows that have an event ({events:.0f}) for this model."
    if fit.data.are_copies:
        yield (
            f"{_NOT_ASSURED}: cases that agree in all else have the same count too, so they seem "
            "to be copies, and the intervals too narrow. Remove repeated rows, or give their "
            "number as data.weights."
        )
    if fit.screened.is_uneven:
        yield (
            f"{_NOT_ASSURED}: the counts vary far more in some levels than in others, so outliers "
            "cannot be told from the tail. No row is set aside that would be usual in any level."
        )
    elif fit.screened.inflation > _DOUBTFUL:
        yield (
            f"{_NOT_ASSURED}: many rows are on the border between outliers and a long tail. The "
            "intervals are widened for that, but outliers that remain may bias the ratios."
        )


def _without_a_test(fit: CheckedFit, effects: list[Tested]) -> Iterator[str]:
    repeated = [effect.name for effect in effects if not effect.columns]
    variables = fit.design.variables
    factors = [name for name in variables.levels if name not in repeated]
    for name, factor in itertools.product(sorted(variables.values.keys() & repeated), factors):
        codes = (pd.factorize(variables.values[k])[0] for k in (name, factor))
        if name in repeated and is_constant_within(*codes):
            repeated.remove(name)
            yield (
                f"{name} is constant within {factor}, so only differences between those "
                f"{len(variables.levels[factor])} groups could show its effect. They are too few "
                "or too unequal for that, or were made a term of the model."
            )
    if repeated:
        yield (
            f"Collinear columns: the others determine {listing(repeated, 10)}, so the table cannot "
            "tell those effects apart. Leave out what you do not need, with data.drop."
        )


def _entangled(fit: CheckedFit, effects: list[Tested]) -> Iterator[str]:
    inflation = np.sum(fit.quasi.basis.to_columns**2, axis=1) * fit.quasi.basis.scale**2
    lines = [
        effect for effect in effects if effect.shape["kind"] == QUANTITY and effect.columns == 1
    ]
    if names := [
        k.name for k in lines if any(inflation[fit.design.columns_of(k.terms)] > _INFLATION)
    ]:
        yield (
            f"Other columns nearly determine {listing(names, 10)}, so an effect of these can be "
            "hidden. Leave out those that you do not need, with data.drop."
        )


def hints(fit: CheckedFit, effects: list[Tested]) -> Iterator[str]:
    """Yield what explains a verdict that may surprise."""
    yield from _without_a_test(fit, effects)
    yield from _entangled(fit, effects)
    if SUSPICIOUS_SHARE < fit.share_set_aside <= TOO_MANY_REJECTED:
        yield _on_many_rows(fit)
    if fit.quasi.dispersion > 0:
        yield from map(str, about_hidden_outliers(1 / fit.quasi.dispersion, fit.kept))
    for effect in effects:
        rivals = [term for term in effect.controls if term.kind in (CURVE, INTERACTION, SEASON)]
        if rivals and effect.shape["kind"] != INTERACTION and effect.p_value >= LEVEL:
            alone = fit.tests.test(fit.design.columns_of(effect.terms))[0]
            if alone < LEVEL / len(effects):
                yield (
                    f"{effect.name} would seem to matter, but the table is explained as well if "
                    f"{_finding(rivals[0])}. If you can rule that out, give a data.formula."
                )
