"""The levels of a text column: which spellings are missing, and which mean the same."""

import re
import unicodedata

import pandas as pd

from pmt._runtime.errors import unknown

_SIGNS = re.compile(r"[-+/()\N{MINUS SIGN}\N{EN DASH}\N{PLUS-MINUS SIGN}]+")
_ALLELES = re.compile(r"(([a-z])/?\2)+")  # as in AA, Aa and AaBb
_INITIALS = set("mfynt")  # of male, female, yes, no, true and false
_RARE = 0.2  # a typing slip is this much rarer than the usual spelling, or more


def signs(column: pd.Series) -> list[str]:
    """Return the spellings such as "-" that are levels, because the column grades by "+" too."""
    distinct = column.unique().tolist()
    is_graded = any(
        re.fullmatch(r"\(?\d?\++\)?|\+/-|\N{PLUS-MINUS SIGN}", text) for text in distinct
    )
    return [text for text in distinct if _SIGNS.fullmatch(text)] if is_graded else []


def _word(text: str) -> str:
    """Return what is left without case, the width of the letters, and closing punctuation."""
    return unicodedata.normalize("NFKC", text).casefold().rstrip(" .,;:") or text


def _is_slip(counts: pd.Series) -> bool:
    """Judge the spellings of one word, by falling frequency."""
    word = _word(counts.index[0])
    if _ALLELES.fullmatch(word):
        return False
    letters = sum(map(str.isalpha, word))
    is_word = letters > 2 or word in _INITIALS or word == "no"
    return is_word or counts.iloc[1] < _RARE * counts.iloc[0]


def settle_case(column: pd.Series, option: object) -> tuple[pd.Series, str | None]:
    """Merge spellings that differ in case or form, if that looks like a slip, and say so."""
    if option not in (None, "keep", "merge"):
        raise unknown("data.case", option, ("keep", "merge"))
    counts = column.value_counts()
    words = [
        spellings for _, spellings in counts.groupby(counts.index.map(_word)) if len(spellings) > 1
    ]
    if not words:
        return column, None
    leaves_levels = len(counts) - sum(len(spellings) - 1 for spellings in words) > 1
    merges = option == "merge" or (option is None and leaves_levels and all(map(_is_slip, words)))
    shown = "; ".join(", ".join(spellings.index) for spellings in words[:3]) + (
        "; ..." if len(words) > 3 else ""
    )
    text = f"In {column.name}, spellings that differ only in case or form ({shown}) are "
    if not merges:
        return column, f"{text}separate levels. data.case=merge merges them."
    merged = column.replace(
        {other: spellings.index[0] for spellings in words for other in spellings.index[1:]}
    )
    return merged, f"{text}merged. data.case=keep keeps them apart."
