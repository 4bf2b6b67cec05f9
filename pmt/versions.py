"""When each estimator's numbers last changed, so that a change recomputes only what it moves.

After a change that moves an estimate, give each name that it bears on the next `ALGORITHM_VERSION`.
A stored result is tied to the highest version among the names that its config or its code mentions.
"""

from collections.abc import Iterable

FIRST = 2  # of whatever mentions none of these names

LAST_CHANGED = {
    "MTRegressor": 2,
    "MLRegressor": 2,
    "LSTRegressor": 2,
    "RQLRegressor": 2,
    "RobustCountRegressor": 2,
    "negative_binomial": 2,  # as a family, whose size RobustCountRegressor's stages estimate
}

ALGORITHM_VERSION = max(LAST_CHANGED.values())


def version_of(words: Iterable[object]) -> int:
    """Return the version of what mentions these words: names of classes, and text arguments."""
    return max((LAST_CHANGED.get(str(word), FIRST) for word in words), default=FIRST)
