"""A variable's marginal means: the table's mean count if every row had one value of it.

They are shown as a curve with a band, and compared as ratios between all pairs of levels.
"""

from typing import Any

import numpy as np
from scipy import special

from pmt.analysis.findings import INTERACTION, LEVEL, QUANTITY, TREND, Curve, Shape
from pmt.analysis.model.effects import Effect, Setting
from pmt.arrays import FloatArray, Mask
from pmt.inference.hypotheses import Hypotheses

_MOST_BANDS = 30  # a factor with more levels is drawn without intervals
_MOST_CONDITIONS = 4  # curves in one panel
_POINTS, _POINTS_PER_COLUMN = 21, 4  # of a drawn curve: at least, and for each of its columns
_NOTHING = 1e-6  # a mean below this share of the largest belongs to a level without events
_MOST_PROFILED = 30  # pairs that get a profile interval, which needs several refits each


def _values(effect: Effect) -> FloatArray:
    """Return the values of the variable at which its effect is shown."""
    if (steps := effect.steps(effect.name)) is not None:
        return steps
    if effect.is_of_months:
        return np.arange(1.0, 13)
    low, high = effect.quantiles(effect.name, (0.01, 0.99))
    alone = [term for term in effect.terms if term.variables == effect.names]
    points = max(_POINTS, _POINTS_PER_COLUMN * len(effect.design.columns_of(alone)))
    distinct = np.unique(effect.variables.values[effect.name])
    if points / 2 < len(distinct) < 2 * points:
        return distinct[(low <= distinct) & (distinct <= high)]
    return np.linspace(low, high, points)


def _lacks_events(effect: Effect, logs: FloatArray) -> Mask:
    """Mark the levels whose mean is 0 since all their counts are. `logs` are the log means."""
    can_lack = effect.tests.fit.is_separated.any() and effect.steps(effect.name) is not None
    return (logs < logs.max() + np.log(_NOTHING)) & can_lack


def _exp(logs: FloatArray) -> FloatArray:
    return np.exp(np.minimum(logs, 700))


def shape(effect: Effect) -> Shape:
    """Return what describes an effect in words: its kind, and where the mean is extreme.

    A straight line or an interaction has no such extremes.
    """
    steps = None if effect.kind == INTERACTION else effect.steps(effect.name)
    levels, extremes = 0 if steps is None else len(steps), []
    if effect.kind not in (QUANTITY, TREND, INTERACTION):
        logs = effect.means(values := _values(effect), {})[0]
        means = _exp(logs) * ~_lacks_events(effect, logs)
        at = "at " if effect.name not in effect.variables.levels and not effect.is_of_months else ""
        ends = np.argsort(means, kind="stable")[[0, -1]]
        extremes = [(at + effect.label(effect.name, values[k]), float(means[k])) for k in ends]
    return Shape(kind=effect.kind, partners=effect.partners, levels=levels, extremes=extremes)


def _curve(effect: Effect, condition: Setting) -> Curve:
    """Return the marginal means with a 95% band, while `condition` fixes any other variables.

    The band is symmetric on the log scale. A level without events gets a profile limit.
    """
    tests, values = effect.tests, _values(effect)
    logs, gradients = effect.means(values, condition)
    is_empty, limits = _lacks_events(effect, logs), np.full((2, len(values)), np.nan)
    has_levels = effect.steps(effect.name) is not None
    if not has_levels or len(values) <= _MOST_BANDS:
        errors = np.sqrt(tests.covariances(gradients).diagonal(axis1=1, axis2=2).max(axis=0))
        middle = np.full(len(values), len(values) // 2)  # a smooth curve takes one df from there
        judged, places = np.unique(
            np.arange(len(values)) if has_levels else middle, return_inverse=True
        )
        df = np.array([tests.degrees_of_freedom(gradients[k]) for k in judged])[places]
        limits = logs + np.outer([-1, 1], special.stdtrit(df, 1 - LEVEL / 2) * errors)
        for k in np.flatnonzero(is_empty):
            shift = logs[k] - gradients[k] @ tests.fit.coefficients - logs.max()
            limits[:, k] = logs.max() + np.array(tests.estimate(gradients[k], shift)[1:3])
        limits[:, ~tests.fit.basis.can_tell(gradients)] = np.nan
    words = (f"{name[:15]}={effect.label(name, value)[:12]}" for name, value in condition.items())
    return Curve(
        condition=", ".join(words),
        values=values,
        labels=[effect.label(effect.name, value) for value in values] if has_levels else [],
        mean=_exp(logs) * ~is_empty,
        lower=_exp(limits[0]),
        upper=_exp(limits[1]),
    )


def curves(effect: Effect) -> list[Curve]:
    """Return a curve at each level of the variables that the effect interacts with.

    If there are none or many, return one curve, averaged over the table.
    """
    conditions = list(effect.conditions())
    shown = conditions if 0 < len(conditions) <= _MOST_CONDITIONS else [{}]
    return [_curve(effect, condition) for condition in shown]


def pairs(effect: Effect, steps: FloatArray) -> dict[str, Any]:
    """Compare each of a factor's levels, `steps`, with each earlier one; return a table's columns.

    They hold the log ratio of the marginal means, its error and its degrees of freedom. A level's
    degrees of freedom are those of its ratio to the best known level, and a pair has the fewer of
    its two. With a level that lacks events the error is useless, so such a pair gets a profile
    interval and a p-value, both with Bonferroni's correction.
    """
    tests = effect.tests
    logs, gradients = effect.means(steps, {})
    earlier, later = np.triu_indices(len(steps), 1)
    covariances = tests.covariances(gradients)
    variances = covariances.diagonal(axis1=1, axis2=2)
    differences = variances[:, earlier] + variances[:, later] - 2 * covariances[:, earlier, later]
    best, is_empty = variances[0].argmin(), _lacks_events(effect, logs)
    df = np.array([tests.degrees_of_freedom(g - gradients[best]) for g in gradients])
    df[best] = np.inf
    is_known = np.concatenate(
        [tests.fit.basis.can_tell(gradients[k + 1 :] - gradients[k]) for k in range(len(steps))]
    )
    is_plain = is_known & ~is_empty[earlier] & ~is_empty[later]
    table = {
        "log_ratio": np.where(is_plain, logs[later] - logs[earlier], np.nan),
        "std_error": np.where(is_plain, np.sqrt(differences.max(axis=0).clip(0)), np.nan),
        "df": np.minimum(df[earlier], df[later]),
    } | {name: np.full(len(later), np.nan) for name in ("lower", "upper", "p_value")}
    joint = Hypotheses(tests.fit, tests.inflation, level=1 - LEVEL / len(later))
    one_sided = np.flatnonzero(is_known & (is_empty[earlier] != is_empty[later]))
    table["log_ratio"][one_sided] = np.where(is_empty[later[one_sided]], -np.inf, np.inf)
    for k in one_sided[:_MOST_PROFILED]:
        gradient, ratio = (x[later[k]] - x[earlier[k]] for x in (gradients, logs))
        estimate = joint.estimate(gradient, ratio - gradient @ tests.fit.coefficients)
        table["lower"][k], table["upper"][k], table["p_value"][k] = estimate[1:4]
    labels = np.array([effect.label(effect.name, value) for value in steps], object)
    return {"level": labels[later], "against": labels[earlier], **table}
