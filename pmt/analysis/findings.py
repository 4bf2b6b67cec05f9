"""All that an analysis found, as plain data.

An `Answer` stores this, and the page is drawn from it. Pickles hold it too, so a key may be added,
but none may change its meaning.
"""

from typing import Any, TypedDict

import pandas as pd

from pmt.arrays import FloatArray

MATTERS, PERHAPS, UNCLEAR, UNKNOWN = "matters", "perhaps", "no clear effect", "not estimable"
QUANTITY, FACTOR, CURVE, INTERACTION = "quantity", "factor", "curve", "interaction"
TREND, SEASON = "trend", "season"
LEVEL = 0.05  # of every verdict
FALSE_DISCOVERY_RATE = 0.1

Recipe = tuple[Any, ...]  # for the columns of a term; `model.recipes` lists the kinds


class Shape(TypedDict):
    """What describes one variable's effect, beside its ratios."""

    kind: str
    partners: list[str]  # the variables that it interacts with
    levels: int  # their number, if it has levels or only a few values; else 0
    extremes: list[tuple[str, float]]  # where the mean is lowest and highest, and those means


class Curve(TypedDict):
    """The table's mean count at each value of a variable, with a 95% band."""

    condition: str  # on a variable that it interacts with; or empty
    values: FloatArray
    labels: list[str]  # of the values if they are levels; else empty
    mean: FloatArray
    lower: FloatArray
    upper: FloatArray


class Predictor(TypedDict):
    """The model of the mean, for new rows. Coefficients go with an intercept and the recipes."""

    recipes: list[Recipe]
    centre: FloatArray  # of each column
    coefficients: FloatArray  # (3, columns): of the log mean, the logit of a zero, the log size
    covariances: FloatArray  # of the first of those, under each source of variance
    df: float  # of those
    dispersion_df: float
    undetermined: FloatArray  # (columns, k): the rows cannot tell these combinations
    scale: FloatArray  # of each column, by which those combinations are scaled
    levels: dict[str, list[str]]  # of each factor that a new row needs
    ranges: dict[str, tuple[float, float]]  # of each quantity that it needs
    time: str | None  # the column of dates that gives the cycles


class Discoveries(TypedDict):
    """What the averaged model finds in a wide table."""

    variables: pd.DataFrame  # variable, probability
    explained: float  # the share of the deviance of held-out rows
    estimator: Any  # the fitted RobustRegressor


class Findings(TypedDict):
    """`Answer` documents the fields that it shows."""

    response: str
    exposure: str | None
    lines: int
    terms: list[str]  # the table's columns, with dummies
    is_binary: bool  # whether the ratios are of risks
    is_selected: bool
    dispersion: float  # one over the negative binomial size

    variables: pd.DataFrame
    ratios: pd.DataFrame
    set_aside: pd.DataFrame
    left_out: pd.DataFrame
    shapes: dict[str, Shape]
    curves: dict[str, list[Curve]]  # of the clearest variables
    pairs: dict[str, dict[str, Any]]  # of each factor's levels: the columns of a table
    fitted: pd.DataFrame  # each distinct row that belongs: its count, weights and distribution
    predictor: Predictor
    discoveries: Discoveries | None

    account: list[str]  # of how the table was read
    remarks: list[str]  # on what was assumed and added, and on how the counts vary
    additions: list[str]
    faults: list[str]  # of the model
    doubts: list[str]  # about the error rate
    hints: list[str]
