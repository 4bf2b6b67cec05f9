"""A user's formula, through formulaic.

Formulaic runs a formula as Python. So every column is first given a name of ours, and what is left
may hold only arithmetic and a few known functions. Nothing from the table is ever run.
"""

import ast
import re
from contextlib import AbstractContextManager
from typing import Any

import formulaic
import numpy as np
from formulaic.parser.types import Factor

from pmt._runtime.errors import unknown
from pmt.analysis.findings import CURVE, FACTOR, INTERACTION, QUANTITY
from pmt.analysis.model.recipes import (
    ALIAS,
    FORMULA_CONTEXT,
    Aliases,
    formula_frame,
    running_formula,
)
from pmt.analysis.model.terms import Term, Variables
from pmt.exceptions import UserError
from pmt.tables.column_kinds import find
from pmt.tables.dataset import listing
from pmt.tables.table import TextTable, text_of, trim

_FUNCTIONS = (
    *("C", "I", "bs", "cr", "cc", "poly", "center", "scale", "log", "log10", "exp"),
    *FORMULA_CONTEXT,
)
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple),
    *(ast.BinOp, ast.operator, ast.UnaryOp, ast.unaryop, ast.Compare, ast.cmpop),
)
_LEVELS = re.compile(
    r"(C\(\s*column_\d+_)\s*,\s*levels\s*=\s*([\[(](?:'[^']*'|\"[^\"]*\"|[^\])])*[\])])\s*\)"
)
_INNERMOST = re.compile(r"\w+\([^()]*\)|\{[^{}]*\}|\(([^()]*)\)")
_POWER = re.compile(r"(column_\d+_)\s*(?:\^|\*\*)\s*(\d+)")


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
        self.used = list(dict.fromkeys(self.columns[int(k)] for k in ALIAS.findall(right)))
        if response in self.used:
            raise UserError(f"The response {response!r} cannot explain itself in the formula.")
        if re.search(r"\||(?<![\w.])\.(?![\w.])", right) or not self.used:
            raise UserError(
                "The formula must name its columns, as in 'arm * sex + bs(age, df=4)'. For groups, "
                "use data.groups."
            )
        self.listed_levels = {self._in_words(k[2:]).strip(): v for k, v in _LEVELS.findall(right)}
        right = _LEVELS.sub(r"\1)", right)
        self._check_powers(right)
        with self._running():
            self.parsed: Any = formulaic.Formula(right)
        if "1" not in map(str, self.parsed):
            raise UserError("The formula must keep the intercept, so leave out its 0 or -1.")
        for term in self.parsed:
            for factor in term.factors:
                self._check(factor.expr)

    def _in_words(self, text: str) -> str:
        return ALIAS.sub(lambda match: self.columns[int(match[1])], text)

    def _running(self) -> AbstractContextManager[None]:
        names = {f"column_{k}_": name for k, name in enumerate(self.columns)}
        return running_formula(self.text, names)

    def _check_powers(self, right: str) -> None:
        """Outside a function, a power means interactions, so that of one column is the column."""
        outside, found = right, 1
        while found:  # take out the calls, and end each bracket so that no power applies to it
            outside, found = _INNERMOST.subn(r" \1 ;", outside)
        if match := _POWER.search(outside):
            name = self._in_words(match[1])
            raise UserError(f"In the formula, write a power of {name} as I({name} ** {match[2]}).")

    def _check(self, expression: str) -> None:
        with self._running():
            tree = ast.parse(expression.strip(), mode="eval")
        for node in ast.walk(tree):
            if isinstance(node, ast.BitXor):
                mended = self._in_words(expression).replace("^", "**")
                raise UserError(f"In the formula, ^ is no power. Write {mended}.")
            if isinstance(node, ast.keyword) and node.arg == "levels":
                raise UserError("In the formula, give levels as in C(arm, levels=['b', 'a']).")
            if not isinstance(node, _SYNTAX):
                raise UserError(
                    f"In the formula, {self._in_words(expression)} is more than arithmetic and "
                    f"the functions {', '.join(_FUNCTIONS)}."
                )
            if isinstance(node, ast.Name) and not (
                node.id in _FUNCTIONS or ALIAS.fullmatch(node.id)
            ):
                raise unknown("function in the formula,", node.id, _FUNCTIONS)

    def _reference_order(self, variables: Variables, name: str) -> list[float]:
        """Return a factor's values in the order that the formula lists, which must have all."""
        with self._running():
            listed = [*map(text_of, ast.literal_eval(self.listed_levels[name]))]
        values = np.unique(variables.values[name]).tolist()
        known = dict(zip(variables.levels.get(name) or map(text_of, values), values, strict=True))
        if omitted := [level for level in known if level not in listed]:
            raise UserError(
                f"In the formula, the levels of {name} lack {listing(omitted, 10)}. List every "
                "level, the reference first. To leave one out, remove its rows."
            )
        if listed[0] not in known:
            raise unknown(f"reference level of {name} in the formula,", listed[0], known)
        return [known[level] for level in dict.fromkeys(listed) if level in known]

    def _aliases(self, variables: Variables) -> Aliases:
        aliases: Aliases = {}
        for name in self.used:
            levels = variables.levels.get(name, [])
            order = (
                [levels[int(code)] for code in variables.canonical_codes(name)] if levels else []
            )
            usual = float(variables.values[name][0])
            aliases[f"column_{self.columns.index(name)}_"] = name, levels, order, usual
        return aliases

    def _kind(self, term: Any, spec: Any, names: tuple[str, ...], variables: Variables) -> str:
        expression = term.factors[0].expr
        if len(names) > 1:
            return INTERACTION
        if names[0] in variables.levels:
            return FACTOR
        if spec.encoder_state.get(expression, [None])[0] == Factor.Kind.CATEGORICAL:
            return FACTOR if re.fullmatch(r"C\(column_\d+_(,.*)?\)", expression) else CURVE
        is_line = re.fullmatch(r"column_\d+_|(center|scale)\(column_\d+_\)", str(term))
        return QUANTITY if is_line else CURVE

    def terms(self, variables: Variables) -> list[Term]:
        """Return the formula's terms for these variables, and set their reference levels."""
        if lacking := [name for name in self.used if name not in variables.values]:
            raise UserError(f"The formula names {lacking[0]!r}, which is constant or left out.")
        for name in self.listed_levels:
            variables.references[name] = self._reference_order(variables, name)
        aliases, found = self._aliases(variables), []
        with self._running():
            frame, options = formula_frame(aliases, variables.values), {"context": FORMULA_CONTEXT}
            spec = self.parsed.get_model_matrix(frame, na_action="ignore", **options).model_spec
        for parsed, place in spec.term_slices.items():
            numbers = ALIAS.findall(str(parsed))
            if not (names := tuple(dict.fromkeys(self.columns[int(k)] for k in numbers))):
                continue
            name, kind = self._in_words(str(parsed)), self._kind(parsed, spec, names, variables)
            found.append(Term(name, kind, names, ("formula", self.text, spec, aliases, place)))
            if not np.isfinite(variables.columns(found[-1])).all():
                raise UserError(f"In the formula, {name} is not a finite number in every row.")
        return sorted(found, key=lambda term: (len(term.variables), term.name))
