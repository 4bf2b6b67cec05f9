"""Tables in LaTeX that fit a page at full size. Widths are estimated, in those of a digit."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from pmt.reporting.plain_text import latex

_LINE, _SCRIPT_LINE = 70.0, 86.0  # of the article class at any size, in \small and \scriptsize
_GAP, _WIDEST_COLUMN = 1.8, 28.0  # a longer text is wrapped
_PAGE_LINES = 36  # of a float at 12pt, apart from its rules
_WIDTHS = (
    dict.fromkeys(".,:;il'!", 0.56) | dict.fromkeys(" -fj", 0.67) | dict.fromkeys("()rst", 0.79)
)
_WIDTHS |= dict.fromkeys("bdhknpquvxy", 1.11) | dict.fromkeys("mw%=+<>\N{MINUS SIGN}", 1.62)


class Layout(NamedTuple):
    """The text of a table."""

    headings: list[tuple[str, str]]  # the upper and the lower one of each column
    cells: list[list[str]]
    keys: int  # the first columns, which name the rows
    bold: frozenset[tuple[int, int]]
    formulas: tuple[str, ...]

    def spans(self, columns: list[int] | None = None) -> list[tuple[str, list[int]]]:
        """Return each upper heading with its columns: among those given, or among all."""
        columns = list(range(len(self.headings))) if columns is None else columns
        runs = itertools.groupby(columns, lambda column: self.headings[column][0])
        return [(top, list(run)) for top, run in runs]


def _width(text: str) -> float:
    text = re.sub(
        r"(?<![\w.])-(?=\d)", "\N{MINUS SIGN}", re.sub(r"\\[a-zA-Z]+|[${}^]", "", text) or "x"
    )
    return sum(_WIDTHS.get(letter, 1.55 if letter.isupper() else 1.0) for letter in text)


def _words(text: str) -> list[str]:
    return re.findall(r"(?:\$[^$]*\$|\S)+", text) or [""]


def _heading(layout: Layout, text: str, room: float, align: str) -> str:
    """Return a heading, on as many lines as it needs."""
    first, *others = _words(text)
    lines = [first]
    for word in others:
        fits = _width(joined := f"{lines[-1]} {word}") <= room + 1e-9
        lines[-1:] = [joined] if fits else [lines[-1], word]
    stacked = r"\\".join(latex(line, layout.formulas) for line in lines)
    inner = rf"\begin{{tabular}}[b]{{@{{}}{align}@{{}}}}{stacked}\end{{tabular}}"
    return inner if len(lines) > 1 else stacked


def _column_widths(layout: Layout, *, tight: bool) -> list[float]:
    """Return the room that each column needs; if `tight`, with its headings wrapped."""

    def of_heading(text: str) -> float:
        return max(map(_width, _words(text))) if tight else _width(text)

    widths = []
    for j, (_, heading) in enumerate(layout.headings):
        body = (
            _width(row[j]) * (1 + 0.16 * ((i, j) in layout.bold))
            for i, row in enumerate(layout.cells)
        )
        widths.append(min(max([of_heading(heading), *body]), _WIDEST_COLUMN))
    for top, columns in layout.spans():
        lacking = of_heading(top) + _GAP - sum(widths[j] + _GAP for j in columns)
        widths[columns[-1]] += max(lacking, 0)
    return widths


def _blocks(layout: Layout, widths: list[float]) -> Iterator[list[int]]:
    """Yield the columns of each part that fits a line. Every part begins with the keys."""

    def fits(columns: list[int]) -> bool:
        return sum(widths[j] + _GAP for j in columns) <= _LINE

    keys, block = list(range(layout.keys)), list[int]()
    for top, span in layout.spans(list(range(layout.keys, len(widths)))):
        for piece in [span] if top and fits(keys + span) else ([j] for j in span):
            if block and not fits(keys + block + piece):
                yield keys + block
                block = []
            block += piece
    yield keys + block


def _head(layout: Layout, columns: list[int], widths: list[float], aligns: list[str]) -> list[str]:
    lines, spans = [r"\toprule"], layout.spans(columns)
    if any(top for top, _ in spans):
        tops, rules = [], ""
        for top, span in spans:
            text = _heading(layout, top, sum(widths[j] + _GAP for j in span) - _GAP, "c")
            tops.append(rf"\multicolumn{{{len(span)}}}{{c}}{{{text}}}")
            first = columns.index(span[0]) + 1
            if top:
                rules += rf"\cmidrule(lr){{{first}-{first + len(span) - 1}}}"
        lines += [" & ".join(tops) + r" \\", rules]
    lows = (_heading(layout, layout.headings[j][1], widths[j], aligns[j]) for j in columns)
    return [*lines, " & ".join(lows) + r" \\", r"\midrule"]


def _body(layout: Layout, columns: list[int]) -> list[str]:
    def cell(i: int, j: int) -> str:
        text = re.sub(r"^-(?=\d)", "$-$", latex(layout.cells[i][j], layout.formulas))
        return rf"\textbf{{{text}}}" if (i, j) in layout.bold else text

    return [" & ".join(cell(i, j) for j in columns) + r" \\" for i in range(len(layout.cells))]


def _pages(layout: Layout, columns: list[int], room: int) -> list[slice]:
    """Return the rows of each page, which has `room` for so many lines."""
    firsts, taken = [0], 0
    for i, row in enumerate(layout.cells):
        widest = max(_width(row[j]) for j in columns)
        lines = 1 if widest < _WIDEST_COLUMN else math.ceil(1.2 * widest / _WIDEST_COLUMN)
        if taken and taken + lines > room:
            firsts, taken = [*firsts, i], 0
        taken += lines
    return [slice(*ends) for ends in itertools.pairwise([*firsts, None])]


def of_numbers(layout: Layout, caption: str, label: str) -> Iterator[str]:
    """Yield the lines of a table of numbers: a float for each part that fits a page."""
    widths = _column_widths(layout, tight=False)
    if sum(widths) + _GAP * len(widths) > _LINE:
        widths = _column_widths(layout, tight=True)
    is_text = (
        any(re.match(r"(?!n/a|clean|inf\b)[^\W\d]", text) for text in column)
        for column in zip(*layout.cells, strict=True)
    )
    aligns = ["l" if text else "r" for text in is_text] or ["r"] * len(widths)
    title = rf"\caption{{{latex(caption, layout.formulas)}}}\label{{{label}}}\smallskip"
    yield r"% \usepackage{booktabs}"
    for columns in _blocks(layout, widths):
        body = _body(layout, columns)
        spec = (
            f"p{{{_WIDEST_COLUMN / 2:g}em}}" if widths[j] == _WIDEST_COLUMN else aligns[j]
            for j in columns
        )
        head = [rf"\begin{{tabular}}{{{''.join(spec)}}}", *_head(layout, columns, widths, aligns)]
        above = sum(max(cell.count(r"\\") for cell in line.split(" & ")) for line in head)
        pages = _pages(
            layout, columns, _PAGE_LINES - above - math.ceil(1.2 * _width(caption) / _LINE)
        )
        for rows in pages:
            yield from (
                r"\begin{table}[htbp]\centering\small\setlength\tabcolsep{4pt}",
                title,
                *head,
            )
            yield from body[rows]
            yield from (r"\bottomrule", r"\end{tabular}")
            yield r"\end{table}" + (r"\clearpage" if len(pages) > 1 else "")
            title = rf"Table~\ref{{{label}}}, continued.\par\smallskip"


def _prose_widths(layout: Layout) -> list[float]:
    """Give each column room for its widest word, and those of long texts what the line spares."""
    words, extras = [], []
    for j, (_, heading) in enumerate(layout.headings):
        texts = [heading, *(row[j] for row in layout.cells)]
        words.append(max(_width(word) for text in texts for word in _words(text)) + _GAP + 1)
        extras.append(max(2 * math.sqrt(max(map(len, texts))) - words[-1], 0))
    spare = max(_SCRIPT_LINE - sum(words), 0)
    granted = spare / sum(extras) if sum(extras) > spare else 1
    return [word + granted * extra for word, extra in zip(words, extras, strict=True)]


def of_prose(layout: Layout, caption: str, label: str) -> Iterator[str]:
    """Yield the lines of a table of text."""
    needs, columns = _prose_widths(layout), list(range(len(layout.headings)))
    spec = "".join(rf"p{{\dimexpr {need / sum(needs):.3f}\linewidth-6.5pt}}" for need in needs)
    head = _head(layout, columns, [math.inf] * len(needs), ["l"] * len(needs))
    size = r"\scriptsize" if sum(needs) > _LINE else r"\small"
    yield r"% \usepackage{booktabs,longtable}"
    yield rf"{{{size}\setlength\tabcolsep{{3pt}}\sloppy\begin{{longtable}}{{{spec}}}"
    yield rf"\caption{{{latex(caption)}}}\label{{{label}}}\\"
    yield from (*head, r"\endfirsthead", *head, r"\endhead", *_body(layout, columns))
    yield from (r"\bottomrule", r"\end{longtable}}")
