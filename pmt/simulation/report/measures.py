"""How each built-in measure is named and shown, and which of its values is best."""

from typing import NamedTuple


class Shown(NamedTuple):
    """A measure in figures and tables."""

    noun: str
    best: str | None = None  # "lowest", "highest", or "nearest" to its nominal value
    is_share: bool = False  # then it is shown in percent
    nominal: float | None = None  # of a ratio


_MEASURES = {
    "mean": Shown("mean estimate"),
    "bias": Shown("bias", "nearest"),
    "median_bias": Shown("median bias", "nearest"),
    "relative_bias": Shown("relative bias", "nearest"),
    "empirical_se": Shown("empirical SE", "lowest"),
    "model_se": Shown("model SE"),
    "model_se_error": Shown("relative error of the model SE", "nearest"),
    "relative_precision": Shown("relative precision", "highest"),
    "mse": Shown("MSE", "lowest"),
    "rmse": Shown("RMSE", "lowest"),
    "coverage": Shown("coverage", "nearest", is_share=True),
    "bias_eliminated_coverage": Shown("bias-eliminated coverage", "nearest", is_share=True),
    "rejection": Shown("rejection rate", "nearest", is_share=True),
    "width": Shown("width", "lowest"),
    "seconds": Shown("seconds", "lowest"),
}
_OF_REGRESSIONS = {
    "exact": Shown("exact support", "highest", is_share=True),
    "selected": Shown("selected", is_share=True),
    "outliers_found": Shown("outliers found", "highest", is_share=True),
    "false_alarms": Shown("false alarms", "lowest", is_share=True),
    "squared_error": Shown("squared error", "lowest"),
    "size": Shown("selected slopes"),
    "fn": Shown("missed slopes", "lowest"),
    "fp": Shown("false slopes", "lowest"),
}


def built_in(*, is_regression: bool) -> dict[str, Shown]:
    """Return the measures that a kind of study has."""
    return _MEASURES | (_OF_REGRESSIONS if is_regression else {})


def nominal(measure: str, level: float) -> float | None:
    """Return the value that a measure should have, at this level of the intervals."""
    if measure not in _MEASURES or _MEASURES[measure].best != "nearest":
        return None
    return {"coverage": level, "bias_eliminated_coverage": level, "rejection": 1 - level}.get(
        measure, 0.0
    )
