"""A user's formula, through formulaic.

Formulaic runs a formula as Python. So every column is first given a name of ours, and what is left
may hold only arithmetic and a few known functions. Nothing from the table is ever run.
"""

import ast
import re
import warnings
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from pmt.analysis.terms import CURVE, FACTOR, INTERACTION, QUANTITY, Term, Values, Variables
from pmt.arrays import FloatArray
from pmt.exceptions import UserError
from pmt.runtime.errors import unknown
from pmt.tabular.columns import find
from pmt.tabular.table import TextTable, trim

_NUMPY = {name: getattr(np, name) for name in ("abs", "sqrt", "log1p", "log2", "sin", "cos", "pi")}
_FUNCTIONS = ("C", "I", "bs", "cr", "cc", "poly", "center", "scale", "log", "log10", "exp", *_NUMPY)
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple),
    *(ast.BinOp, ast.operator, ast.UnaryOp, ast.unaryop, ast.Compare, ast.cmpop),
)
_OURS = re.compile(r"column_(\d+)_")


class Formula:
    """The right-hand side of a formula, with the columns that it names."""

    def __init__(self, text: str, source: TextTable, response: str) -> None:
        self.text, self.columns = text, list[str]()
        # A name of plain words may stand without backticks; the longest that fits is taken.
        bare = sorted((c for c in source.cells if re.fullmatch(r"[^\W\d][\w. ]*", c)), key=len)
        names = "|".join([*map(re.escape, reversed(bare)), r"[^\W\d][\w.]*"])
        token = re.compile(
            rf"`(?P<quoted>[^`]*)`|Q\((['\"])(?P<called>.*?)\2\)|'[^']*'|\"[^\"]*\"|\d[\w.]*"
            rf"|(?P<bare>{names})(?![\w.])(?P<use>\s*(\(|=(?!=)))?"
        )

        def rename(match: re.Match[str]) -> str:
            if (name := match["quoted"] or match["called"] or match["bare"]) is None:
                return match[0]
            is_known = name not in source.cells and name in ("pi", "np.pi", "True", "False")
            if match["use"] or is_known:
                return match[0].removeprefix("np.")
            self.columns.append(find(trim(name), source, "formula")[0])
            return f"column_{self.columns.index(self.columns[-1])}_"

        left, _, right = token.sub(rename, trim(text)).rpartition("~")
        if left.strip() and self._in_words(left).strip() != response:
            raise UserError(f"The formula explains {self._in_words(left).strip()}, not {response}.")
        self.used = list(dict.fromkeys(self.columns[int(k)] for k in _OURS.findall(right)))
        if response in self.used:
            raise UserError(f"The response {response!r} cannot explain itself in the formula.")
        if re.search(r"\||(?<![\w.])\.(?![\w.])", right) or not self.used:
            raise UserError(
                "The formula must name its columns, as in 'arm * sex + bs(age, df=4)'. For groups, "
                "use data.groups."
            )
        self.parsed = self._attempt(formulaic.Formula, right)
        if "1" not in map(str, self.parsed):
            raise UserError("The formula must keep the intercept, so leave out its 0 or -1.")
        for term in self.parsed:
            for factor in term.factors:
                self._check(factor.expr)

    def _in_words(self, text: str) -> str:
        return _OURS.sub(lambda match: self.columns[int(match[1])], text)

    def _attempt(self, function: Any, *arguments: Any, **options: Any) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return function(*arguments, **options)
        except Exception as error:  # formulaic passes on whatever a function raises
            cause = self._in_words(str(error).strip().splitlines()[0])
            raise UserError(f"The formula {self.text!r} cannot be used: {cause}") from error

    def _check(self, expression: str) -> None:
        for node in ast.walk(self._attempt(ast.parse, expression.strip(), mode="eval")):
            if not isinstance(node, _SYNTAX):
                raise UserError(
                    f"In the formula, {self._in_words(expression)} is more than arithmetic and "
                    f"the functions {', '.join(_FUNCTIONS)}."
                )
            if isinstance(node, ast.Name) and not (
                node.id in _FUNCTIONS or _OURS.fullmatch(node.id)
            ):
                raise unknown("function in the formula,", node.id, _FUNCTIONS)

    def _frame(self, variables: Variables, values: Values) -> pd.DataFrame:
        frame, rows = {}, len(next(iter(values.values())))
        for name in self.used:
            own: Any = values.get(name, np.full(rows, variables.values[name][0]))
            if levels := variables.levels.get(name):
                order = [levels[int(code)] for code in variables.canonical_codes(name)]
                own = pd.Categorical.from_codes(own.astype(int), levels).set_categories(order)
            frame[f"column_{self.columns.index(name)}_"] = own
        return pd.DataFrame(frame)

    def terms(self, variables: Variables) -> list[Term]:
        """Return the formula's, for these data."""
        if lacking := [name for name in self.used if name not in variables.values]:
            raise UserError(f"The formula names {lacking[0]!r}, which is constant or left out.")
        frame, options = self._frame(variables, variables.values), {"context": _NUMPY}
        spec = self._attempt(
            self.parsed.get_model_matrix, frame, na_action="ignore", **options
        ).model_spec

        def term(own: Any, place: slice) -> Term:
            def build(values: Values) -> FloatArray:
                matrix = self._attempt(
                    spec.get_model_matrix, self._frame(variables, values), **options
                )
                return np.asarray(matrix, float)[:, place]

            names = tuple(dict.fromkeys(self.columns[int(k)] for k in _OURS.findall(str(own))))
            expression = own.factors[0].expr
            if len(names) > 1:
                kind = INTERACTION
            elif names and names[0] in variables.levels:
                kind = FACTOR
            elif (
                expression.startswith("C(")
                and spec.encoder_state[expression][0] == Factor.Kind.CATEGORICAL
            ):
                kind = FACTOR if re.fullmatch(r"C\(column_\d+_(,.*)?\)", expression) else CURVE
            else:
                is_line = re.fullmatch(r"column_\d+_|(center|scale)\(column_\d+_\)", str(own))
                kind = QUANTITY if is_line else CURVE
            return Term(self._in_words(str(own)), kind, names, build)

        found = [
            term(own, place) for own, place in spec.term_slices.items() if _OURS.search(str(own))
        ]
        for own in found:
            if not np.isfinite(variables.columns(own)).all():
                raise UserError(f"In the formula, {own.name} is not a finite number in every row.")
        return sorted(found, key=lambda own: (len(own.variables), own.name))
