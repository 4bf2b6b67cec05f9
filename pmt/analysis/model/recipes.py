"""The columns of a term, for any values of its variables.

A recipe is a tuple of plain data, so that a stored answer can build the columns of new rows.
"""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from pmt.analysis.findings import Recipe
from pmt.arrays import FloatArray
from pmt.exceptions import UserError

Values = Mapping[str, FloatArray]  # of each variable; a factor's are the codes of its levels
# For each name in a formula: the variable, its levels in the two orders of our codes and of the
# formula's dummies (both empty for a quantity), and a value that it takes.
Aliases = dict[str, tuple[str, list[str], list[str], float]]

FORMULA_CONTEXT = {
    name: getattr(np, name) for name in ("abs", "sqrt", "log1p", "log2", "sin", "cos", "pi")
}
ALIAS = re.compile(r"column_(\d+)_")


def truncated_powers(x: FloatArray, knots: FloatArray) -> FloatArray:
    """Return the basis of a cubic spline: 1, x, x^2, x^3, and (x - knot)^3 beyond each knot."""
    beyond = np.maximum(x[:, None] - knots, 0)
    return np.hstack([np.vander(x, 4, increasing=True), beyond * beyond * beyond])


@contextmanager
def running_formula(text: str, names: Mapping[str, str]) -> Iterator[None]:
    """Turn whatever formulaic raises into a message with the user's `names` for the aliases."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)  # a level that the table lacks
            yield
    except Exception as error:  # formulaic passes on whatever a function raises
        cause = ALIAS.sub(lambda m: names.get(m[0], m[0]), str(error).strip().splitlines()[0])
        raise UserError(f"The formula {text!r} cannot be used: {cause}") from error


def formula_frame(aliases: Aliases, values: Values) -> pd.DataFrame:
    """Return the table that a formula reads. A variable without `values` is held constant."""
    frame, rows = {}, len(next(iter(values.values())))
    for alias, (name, levels, order, usual) in aliases.items():
        column = values[name] if name in values else np.full(rows, usual)
        if levels:
            column = pd.Categorical.from_codes(column.astype(int), levels).set_categories(order)
        frame[alias] = column
    return pd.DataFrame(frame)


def build(recipe: Recipe, values: Values) -> FloatArray:
    """Return a term's columns: (rows, width)."""
    match recipe:
        case "line", name, centre:
            return np.asarray(values[name][:, None] - centre)
        case "dummies", name, codes:
            return np.asarray(values[name][:, None] == codes, float)
        case "spline", name, centre, scale, knots, combinations:
            return np.asarray(
                truncated_powers((values[name] - centre) / scale, knots) @ combinations
            )
        case "waves", name, frequencies:
            angles = np.outer(values[name], frequencies)
            return np.hstack([np.cos(angles), np.sin(angles)])
        case "product", first, second:
            left, right = build(first, values), build(second, values)
            return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
        case "formula", text, spec, aliases, place:
            with running_formula(text, {alias: about[0] for alias, about in aliases.items()}):
                frame = formula_frame(aliases, values)
                matrix = spec.get_model_matrix(frame, context=FORMULA_CONTEXT)
            return np.asarray(matrix, float)[:, place].copy()
    raise UserError(f"This answer has a term of the unknown kind {recipe[0]!r}. Upgrade pmt.")
