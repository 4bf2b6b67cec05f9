"""Is there a kind of row that a fit gets wrong?

Errors strike at random. If a level, a pair of levels or a range of a column predicts which rows are
set aside, they are more likely signal that the model lacks. So is one whose responses do
not add up to their predictions. Each such *condition* is tested, with Bonferroni's correction.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pmt._kernels.loops.mixture import LARGEST_SIZE
from pmt._kernels.loops.ranges import range_sums
from pmt.arrays import FloatArray, IntArray, Mask, Names
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.objective.families import Family, Gamma, Gaussian

_FALSE_ALARM = 0.01
# In a large sample a slight pattern is significant, if only because an outlier is easier to see
# where the mean is high. So a condition must multiply the share that is set aside by this.
_LEAST_RATIO = 4.0
_WRONG_MEAN = 1.5  # a mean that is off by a smaller factor is not lost
_WRONG_SCALES = 0.75  # nor is a Gaussian one, by fewer standard deviations
_MOST_VALUES = 20  # a column of numbers with more has only ranges, between so many ends
# The share and the number of rows that a range needs. With fewer, one odd row would be a pattern.
_NARROWEST_RANGE, _FEWEST_IN_RANGE = 0.1, 20
_FEWEST = 3  # different rows, in any pattern
_EXAMINED_ROWS = 5000  # at most, of those set aside and of those kept
_MOST_PAIRED = 100  # levels, and columns of a wide matrix


class _Variables(NamedTuple):
    """The columns of the user's table."""

    names: list[str]
    values: FloatArray  # (variables, rows); codes, where there are levels
    levels: list[tuple[object, ...] | None]
    distinct: IntArray  # the number of values that each takes


class Pattern(NamedTuple):
    """A condition in words, what its rows show, and what that is compared with."""

    text: str
    found: float
    expected: float


class _Conditions(NamedTuple):
    sums: FloatArray  # (quantities, conditions)
    tests: float | IntArray  # that they were chosen from
    words: Callable[[int], str]


# With the log p-values, the ranks, and the two numbers of each `Pattern`.
_Tested = tuple[_Conditions, FloatArray, FloatArray, FloatArray, FloatArray]


def _log_p_value(rows: FloatArray, aside: FloatArray, n: float, total: float) -> FloatArray:
    """Return a bound on the hypergeometric tail: its first term over one minus the terms' ratio."""

    def log_choose(a: FloatArray | float, b: FloatArray | float) -> FloatArray:
        return special.gammaln(a + 1) - special.gammaln(b + 1) - special.gammaln(a - b + 1)

    first = log_choose(total, aside) + log_choose(n - total, rows - aside) - log_choose(n, rows)
    ratio = (total - aside) * (rows - aside) / ((aside + 1) * (n - total - rows + aside + 1))
    return np.where(ratio < 1, first - np.log1p(-ratio), 0.0)


def _variables(sample: Sample, names: Names) -> _Variables:
    X, coding = sample.X, sample.coding
    if coding is None:
        variable_names, levels = list(names), list[tuple[object, ...] | None]([None] * len(names))
        values = np.ascontiguousarray((X if isinstance(X, np.ndarray) else X.toarray()).T)
    else:
        variable_names, levels, columns = list(coding.names), list(coding.levels), coding.columns
        X = sparse.csc_array(X) if sparse.issparse(X) else X
        terms = (np.flatnonzero(columns == j) for j in range(len(variable_names)))
        values = np.array([X[:, some] @ np.arange(1.0, len(some) + 1) for some in terms])
    ordered = np.sort(values, axis=1)
    return _Variables(
        variable_names, values, levels, 1 + (ordered[:, 1:] > ordered[:, :-1]).sum(axis=1)
    )


def _ranges(
    variables: _Variables, counts: FloatArray, terms: int, can_end: Mask
) -> Iterator[_Conditions]:
    """Yield ranges of every quantity as sets of rows. Both ends are at rows that `can_end`."""
    which = [
        j
        for j, factor_levels in enumerate(variables.levels)
        if factor_levels is None and variables.distinct[j] > 2
    ]
    if not which:
        return
    values = variables.values[which]
    aside = np.sort(values[:, can_end], axis=1)
    m = min(_MOST_VALUES, aside.shape[1])
    ends = aside.take(
        np.rint(np.arange(m) * (aside.shape[1] - 1) / max(m - 1, 1)).astype(int), axis=1
    )
    ranges = m * (m + 1) // 2

    def words(k: int) -> str:
        j, k = divmod(k, ranges)
        first, last = (ends[j, places[k]] for places in np.triu_indices(m))
        span = f"from {first:.4g} to {last:.4g}" if first < last else f"= {first:.4g}"
        return f"{variables.names[which[j]]} {span}"

    within = np.array([range_sums(values, ends, row_counts.copy()) for row_counts in counts])
    yield _Conditions(within, terms * variables.distinct[which].repeat(ranges), words)


def _levels(variables: _Variables, quantities: FloatArray, terms: int) -> Iterator[_Conditions]:
    """Yield the levels and their pairs. Only those with most of the second quantity are paired."""
    texts, blocks, n = list[str](), [], quantities.shape[1]
    for name, values, labels, count in zip(*variables, strict=True):
        if count > 1 and (labels is not None or count <= _MOST_VALUES):
            distinct, codes = np.unique(values, return_inverse=True)
            texts += [f"{name} = {labels[int(v)] if labels else format(v, 'g')}" for v in distinct]
            blocks.append(sparse.csr_array((np.ones(n), (codes, np.arange(n)))))
    if not blocks:
        return
    members, tests = sparse.vstack(blocks, format="csr"), max(len(texts), 2 * terms)
    yield _Conditions(sums := (members @ quantities.T).T, tests, texts.__getitem__)
    most = np.sort(np.argsort(-sums[1], kind="stable")[:_MOST_PAIRED])
    paired, (first, second) = members[most].toarray(), np.triu_indices(len(most), 1)
    both = np.array([((paired * quantity) @ paired.T)[first, second] for quantity in quantities])
    yield _Conditions(
        both, tests**2 / 2, lambda k: f"{texts[most[first[k]]]} and {texts[most[second[k]]]}"
    )


def _some(
    sample: Sample, names: Names, signal: FloatArray, *parts: Mask
) -> tuple[IntArray, _Variables]:
    """Return a fixed random choice of the rows of each part, and their variables.

    Of a wide matrix, those are the columns that go most with the `signal`.
    """
    each = [(part & (sample.weights > 0)).nonzero()[0] for part in parts]
    if max(map(len, each)) > _EXAMINED_ROWS:
        rng = np.random.default_rng(0)
        each = [rng.permutation(part_rows)[:_EXAMINED_ROWS] for part_rows in each]
    rows = np.concatenate(each)
    some = replace(sample.take(rows), coding=sample.coding)
    if sample.coding is None and len(names) > _MOST_PAIRED:
        sizes = np.sqrt(np.ones(len(rows)) @ (some.X * some.X)) + 1e-300
        best = np.argsort(-np.abs((signal[rows] - signal[rows].mean()) @ some.X) / sizes)[
            :_MOST_PAIRED
        ]
        some, names = replace(some, X=some.X[:, best]), names[best]
    return rows, _variables(some, names)


def _clearest(tested: Iterator[_Tested]) -> Pattern | None:
    """Return the condition of highest rank, among those that pass their test."""
    best, highest = None, -np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        for conditions, log_p, rank, found, expected in tested:
            # The level is shared among levels, pairs and ranges.
            ranks = np.where(
                log_p < np.log(_FALSE_ALARM / 3 / np.maximum(conditions.tests, 1)), rank, -np.inf
            )
            if len(ranks) and ranks[k := int(ranks.argmax())] > highest:
                best, highest = Pattern(conditions.words(k), found[k], expected[k]), ranks[k]
    return best


def shared_pattern(sample: Sample, names: Names, is_aside: Mask) -> Pattern | None:
    """Return the condition that best predicts which rows are set aside, if any clearly does.

    Its numbers are the shares that are set aside, of its rows and of the others.
    """
    if not 0 < (all_aside := sample.weights @ is_aside) < sample.weights.sum():
        return None
    # Fisher's test allows that.
    rows, variables = _some(sample, names, is_aside.astype(float), is_aside, ~is_aside)
    counts = np.array([sample.weights[rows], (sample.weights * is_aside)[rows], is_aside[rows]])
    n, total, _ = counts.sum(axis=1)
    odds = (all_aside / total) / ((sample.weights.sum() - all_aside) / (n - total))
    ranges = _ranges(variables, counts, len(names), can_end=is_aside[rows])

    def tested(conditions: _Conditions) -> _Tested:
        size, aside, different = conditions.sums
        inside = odds * aside / (odds * aside + size - aside)
        outside = odds * (total - aside) / (odds * (total - aside) + n - size - total + aside)
        log_p, is_strong = (
            np.zeros(len(size)),
            (inside > _LEAST_RATIO * outside) & (different >= _FEWEST),
        )
        log_p[is_strong] = _log_p_value(size[is_strong], aside[is_strong], n, total)
        return conditions, log_p, -log_p - np.log(conditions.tests), inside, outside

    return _clearest(map(tested, itertools.chain(_levels(variables, counts, len(names)), ranges)))


def _log_tail(
    family: Family,
    count: FloatArray,
    observed: FloatArray,
    expected: FloatArray,
    variance: FloatArray,
) -> FloatArray:
    """Return Chernoff's bound for a total with this mean and variance; 0 if it is not far off."""
    if isinstance(family, Gaussian):
        is_far = np.abs(observed - expected) > _WRONG_SCALES * family.scale * count
        return -((observed - expected) ** 2) / (2 * variance) * is_far
    is_far = np.maximum(observed, expected) > _WRONG_MEAN * np.minimum(observed, expected)
    if isinstance(family, Gamma):
        return (
            expected**2
            / variance
            * (1 + np.log(observed / expected) - observed / expected)
            * is_far
        )
    size = expected**2 / np.maximum(variance - expected, expected**2 / LARGEST_SIZE / count)
    ratio = (observed + size) / (expected + size)  # the total is taken to be negative binomial
    return (
        (observed + size) * np.log(ratio) - special.xlogy(observed, observed / expected)
    ) * is_far


def lost_mean(
    sample: Sample,
    names: Names,
    is_kept: Mask,
    family: Family,
    mean: FloatArray,
    variance: FloatArray,
) -> Pattern | None:
    """Return the condition whose kept responses differ most from their `mean`, if any clearly do.

    Its numbers are the observed and predicted means.
    """
    rows, variables = _some(sample, names, (sample.y - mean) / np.sqrt(variance), is_kept)
    weighted = np.array([np.ones(len(mean)), sample.y, mean, variance]) * sample.weights
    quantities = np.vstack([weighted[:, rows], np.ones(len(rows))])

    def tested(conditions: _Conditions, fewest: float = 0.0) -> _Tested:
        count, observed, expected, _, different = conditions.sums
        log_p, gap = _log_tail(family, *conditions.sums[:-1]), np.abs(observed - expected) / count
        log_p *= (count >= fewest) & (different >= _FEWEST)
        return conditions, log_p, gap, observed / count, expected / count

    levels = _levels(variables, quantities, len(names))
    ranges = _ranges(variables, quantities, len(names), can_end=np.ones(len(rows), bool))
    fewest = max(_NARROWEST_RANGE * quantities[0].sum(), _FEWEST_IN_RANGE)
    return _clearest(map(tested, levels)) or _clearest(tested(k, fewest) for k in ranges)
