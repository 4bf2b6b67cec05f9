"""Keep names and values plain text, whatever format they are written in."""

import re
import unicodedata
from collections.abc import Callable, Collection

import pandas as pd

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{MINUS SIGN}": "$-$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{LEFT SINGLE QUOTATION MARK}": "`",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{LEFT DOUBLE QUOTATION MARK}": "``",
    "\N{RIGHT DOUBLE QUOTATION MARK}": "''",
    "\N{SINGLE LOW-9 QUOTATION MARK}": ",",
    "\N{DOUBLE LOW-9 QUOTATION MARK}": ",,",
    "\N{LEFT-POINTING DOUBLE ANGLE QUOTATION MARK}": r"$\ll$",
    "\N{RIGHT-POINTING DOUBLE ANGLE QUOTATION MARK}": r"$\gg$",
    "\N{DAGGER}": r"$\dagger$",
    "°": r"$^\circ$",
    "ε": r"$\varepsilon$",
}
_SYMBOLS = "pm leq geq neq approx infty rightarrow leftarrow cdot div surd sum"
_LATEX |= {c: f"$\\{name}$" for c, name in zip("±≤≥≠≈∞→←·÷√∑", _SYMBOLS.split(), strict=True)}
_SAFE = set("ßæÆøØœŒłŁ£€§©®")  # pdflatex has these in its default encoding
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)")
_SMALL_GREEK, _CAPITAL_GREEK = range(0x3B1, 0x3CA), range(0x391, 0x3AA)  # alpha to omega
_GREEK_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"
_LIKE_LATIN = {"eta": "H", "rho": "P", "chi": "X"}  # the other capitals look like their initial


def _latex_character(character: str) -> str:
    """Spell one character so that pdflatex needs no package. The last resort is its code point."""
    if character in _LATEX or character.isascii() or character in _SAFE:
        return _LATEX.get(character, character)
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if ord(character) in _SMALL_GREEK:
            return "$o$" if name == "omicron" else f"$\\{name}$"
        if ord(character) in _CAPITAL_GREEK:
            has_command = name in _GREEK_CAPITALS.split()
            return f"$\\{name.title()}$" if has_command else _LIKE_LATIN.get(name, name[0].upper())
    parts = unicodedata.normalize("NFKD", character)
    base, marks = parts[0], parts[1:]
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if parts == character:
        return f"{{[}}U+{ord(character):04X}{{]}}"
    plain = "".join(_latex_character(part) for part in parts if not unicodedata.combining(part))
    place = {"<sub>": "_", "<super>": "^"}.get(unicodedata.decomposition(character).split(" ")[0])
    return f"${place}{{{plain}}}$" if place and plain.isalnum() else plain


def one_line(text: object) -> str:
    """Replace line breaks and control characters by spaces."""
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", str(text))


def _around(formulas: Collection[str], text: object, escape: Callable[[str], str]) -> str:
    """Escape a text, apart from the `formulas` in it."""
    pieces = re.split(f"({'|'.join(map(re.escape, formulas)) or '(?!)'})", one_line(text))
    return "".join(piece if i % 2 else escape(piece) for i, piece in enumerate(pieces))


def latex(text: object, formulas: Collection[str] = ()) -> str:
    """Escape for LaTeX, apart from any `formulas`."""

    def escape(piece: str) -> str:
        return "".join(map(_latex_character, unicodedata.normalize("NFC", piece)))

    return _around(formulas, text, escape)


def markdown(text: object, formulas: Collection[str] = ()) -> str:
    """Escape for a Markdown table or paragraph, apart from any `formulas`."""

    def escape(piece: str) -> str:
        escaped = re.sub(r"([\\`*_\[\]|~$]|:(?=//))", r"\\\1", piece)
        return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    return _around(formulas, text, escape)


def _inert(value: object) -> object:
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


def csv_text(table: pd.DataFrame, digits: int = 10) -> str:
    """Return CSV in which an apostrophe precedes any text that a spreadsheet would evaluate."""
    table = table.rename(columns=_inert)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_inert)
    return table.to_csv(index=False, float_format=f"%.{digits}g", lineterminator="\n")
