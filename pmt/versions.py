"""When each estimator's numbers last changed, so that a change recomputes only what it moves.

A stored result is tied to the highest version among the estimators that its config or its code
names. After a change, give each estimator that it moves the next `ALGORITHM_VERSION`.
"""

from collections.abc import Collection

FIRST = 2  # of our code that is no estimator

ANALYSIS = "pmt.analysis"  # and not `analyse`, which many a user calls a function of their own

LAST_CHANGED = {
    "MTRegressor": 8,
    "MLRegressor": 8,
    "LSTRegressor": 8,
    "RQLRegressor": 8,
    "RobustCountRegressor": 8,
    "RobustRegressor": 8,
    "RobustClassifier": 8,
    ANALYSIS: 8,
}
# With family="negative_binomial", the paper's estimators get their size from `pmt.fitting.counts`.
SIZE_LAST_CHANGED = 8

ALGORITHM_VERSION = max(*LAST_CHANGED.values(), SIZE_LAST_CHANGED)

# Raise this when a change moves any sample of these designs.
DESIGN_VERSION = 1
DESIGNS = {"PoissonDesign", "TableDesign"}
# These stand in ids for the code of a module. Change one when a sample of its design moves.
MODULE_VERSIONS = {"experiments.family_design": "4b5b128495b1"}


def names_an_estimator(words: Collection[object]) -> bool:
    """Tell whether one of our estimators is among these words."""
    return any(name in words for name in LAST_CHANGED)


def version_of(words: Collection[object]) -> int:
    """Return the version of what mentions these words: names of classes, and text arguments."""
    named = [version for name, version in LAST_CHANGED.items() if name in words]
    if named and "negative_binomial" in words:
        named.append(SIZE_LAST_CHANGED)
    return max(named, default=FIRST)
