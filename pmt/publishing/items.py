"""The figures and tables of a report, and their files."""

import io
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure as Canvas
from PIL import Image

from pmt.publishing.drawing import STYLE
from pmt.publishing.plain_text import csv_text, latex, markdown
from pmt.runtime.files import write_atomically

_PAGE, _LINE = 42, 70  # rows that fit on a printed page, and small letters on a line


@dataclass(frozen=True)
class Figure:
    """`draw` is called under the report's style, perhaps in another process."""

    name: str
    caption: str
    draw: Callable[[], Canvas]

    def render(self) -> tuple[bytes, bytes]:
        """Return the PNG and the PDF."""
        raster, png, pdf = io.BytesIO(), io.BytesIO(), io.BytesIO()
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have every name
            canvas = self.draw()
            canvas.savefig(raster, format="png", dpi=160, pil_kwargs={"compress_level": 0})
            canvas.set_layout_engine("none")
            canvas.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        Image.open(raster).convert("RGB").quantize(256).save(png, "png")  # a third of the size
        return png.getvalue(), pdf.getvalue()

    def write(self, out: Path, folder: str = "figures") -> list[str]:
        """Write both, and return their paths within `out`."""
        names = [f"{folder}/{self.name}.{suffix}" for suffix in ("png", "pdf")]
        for name, content in zip(names, self.render(), strict=True):
            write_atomically(out / name, content)
        return names


@dataclass(frozen=True)
class Table:
    """`shown` is text; a column's name may be a pair of headings. `data` goes in the CSV."""

    name: str
    caption: str
    shown: pd.DataFrame
    data: pd.DataFrame
    prose: bool = False
    graded: tuple[str, ...] = ()  # texts that the page shows as good, middling and bad
    folded: bool = False  # then the page shows it on a click

    @property
    def headings(self) -> list[tuple[str, str]]:
        """The upper and the lower heading of each column."""
        return [name if isinstance(name, tuple) else ("", name) for name in self.shown]

    @property
    def spans(self) -> list[tuple[str, int]]:
        """Each upper heading with its number of columns; empty if there are none."""
        upper = pd.Series([top for top, _ in self.headings])
        runs = upper.groupby((upper != upper.shift()).cumsum())
        return [(run.iloc[0], len(run)) for _, run in runs] if any(upper) else []

    def _markdown(self) -> str:
        head = [": ".join(filter(None, pair)) for pair in self.headings]
        lines = [" | ".join(map(markdown, row)) for row in (head, *self.shown.to_numpy())]
        lines.insert(1, " | ".join(["---" if self.prose else "---:"] * len(head)))
        return f"{markdown(self.caption)}\n\n" + "".join(f"| {line} |\n" for line in lines)

    def _latex(self) -> str:
        head, first, rules = [r"\toprule"], 1, ""
        if self.spans:
            for top, width in self.spans:
                rules += rf"\cmidrule(lr){{{first}-{first + width - 1}}}" * bool(top)
                first += width
            tops = (rf"\multicolumn{{{width}}}{{c}}{{{latex(top)}}}" for top, width in self.spans)
            head += [" & ".join(tops) + r" \\", rules]
        head += [" & ".join(latex(low) for _, low in self.headings) + r" \\", r"\midrule"]
        body = [" & ".join(map(latex, row)) + r" \\" for row in self.shown.to_numpy()]
        caption = rf"\caption{{{latex(self.caption)}}}\label{{tab:{self.name}}}"
        lines = (self._wrapped if self.prose else self._scaled)(caption, head, body)
        return "\n".join(lines) + "\n"

    def _wrapped(self, caption: str, head: list[str], body: list[str]) -> list[str]:
        """A column has room for its longest word, and more if it holds much text."""
        needs = []
        for (_, heading), (_, column) in zip(self.headings, self.shown.items(), strict=True):
            texts = [heading, *map(str, column)]
            word = max((len(word) for text in texts for word in text.split()), default=1)
            needs.append(max(word + 3, 2 * math.sqrt(max(map(len, texts)))))
        columns = "".join(
            rf"p{{\dimexpr {need / sum(needs):.3f}\linewidth-6.5pt}}" for need in needs
        )
        size = r"\tiny" if sum(needs) > _LINE else r"\scriptsize"
        return [
            r"% \usepackage{booktabs,longtable}",
            rf"{{{size}\setlength\tabcolsep{{3pt}}",
            rf"\begin{{longtable}}{{{columns}}}",
            caption + r"\\",
            *head,
            r"\endfirsthead",
            *head,
            r"\endhead",
            *body,
            r"\bottomrule",
            r"\end{longtable}}",
        ]

    def _scaled(self, caption: str, head: list[str], body: list[str]) -> list[str]:
        """A longtable cannot be scaled to the line, so each page is a table of its own."""
        lines = [r"% \usepackage{booktabs,graphicx}"]
        for first in range(0, max(len(body), 1), _PAGE):
            lines += [
                r"\begin{table}\centering\small",
                rf"Table~\ref{{tab:{self.name}}}, continued.\par" if first else caption,
                r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
                rf"\begin{{tabular}}{{{'r' * self.shown.shape[1]}}}",
                *head,
                *body[first : first + _PAGE],
                r"\bottomrule",
                r"\end{tabular}}",
                r"\end{table}" + r"\clearpage" * (len(body) > _PAGE),
            ]
        return lines

    def write(self, out: Path, folder: str = "results/tables") -> list[str]:
        """Write CSV, Markdown and LaTeX, and return their paths within `out`."""
        texts = {"csv": csv_text(self.data, 6), "md": self._markdown(), "tex": self._latex()}
        for suffix, text in texts.items():
            write_atomically(out / folder / f"{self.name}.{suffix}", text)
        return [f"{folder}/{self.name}.{suffix}" for suffix in texts]


@dataclass(frozen=True)
class Section:
    """A part of the HTML report. The items of a `folded` one open on a click."""

    title: str
    text: str
    items: list[Figure | Table] = field(default_factory=list)
    folded: bool = False
    notices: list[str] = field(default_factory=list)  # lines that the reader must not miss
    has_own_text: bool = False  # then it is shown even without items
