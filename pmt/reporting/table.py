"""A table, as Markdown, LaTeX and CSV."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from pmt._runtime.files import write_atomically
from pmt.reporting import latex_tables
from pmt.reporting.latex_tables import Layout
from pmt.reporting.plain_text import csv_text, markdown


@dataclass(frozen=True)
class Table:
    """A table for a page or a manuscript.

    Attributes
    ----------
    name : str
        That of its files. Its LaTeX label is `tab:NAME`.
    caption : str
    data : DataFrame
        The numbers behind it, unrounded.
    """

    name: str
    caption: str
    shown: pd.DataFrame  # text; a column's name may be a pair of headings
    data: pd.DataFrame
    prose: bool = False
    graded: tuple[str, ...] = ()  # texts that the page shows as good, middling and bad
    folded: bool = False  # then the page shows it on a click
    keys: int = 1  # the first columns, which name the rows
    bold: frozenset[tuple[int, int]] = frozenset()  # rows and columns
    formulas: tuple[str, ...] = ()  # texts between dollar signs that are mathematics
    number: str = ""  # on a page, such as "Table 3"

    @property
    def layout(self) -> Layout:
        """The headings and the cells, as every format needs them."""
        headings = [name if isinstance(name, tuple) else ("", name) for name in self.shown]
        cells = [list(map(str, row)) for row in self.shown.to_numpy()]
        return Layout(headings, cells, self.keys, self.bold, self.formulas)

    def to_frame(self) -> pd.DataFrame:
        """Return the table as it is shown, with its numbers rounded and as text."""
        names = [": ".join(filter(None, pair)) for pair in self.layout.headings]
        return self.shown.set_axis(names, axis=1).reset_index(drop=True)

    def to_markdown(self) -> str:
        """Return the caption and the table."""
        frame = self.to_frame()
        rows = [[markdown(text, self.formulas) for text in r] for r in (frame, *frame.to_numpy())]
        for row, column in self.bold:
            rows[row + 1][column] = f"**{rows[row + 1][column]}**"
        rows.insert(1, ["---" if self.prose else "---:"] * frame.shape[1])
        lines = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        return f"{markdown(self.caption, self.formulas)}\n\n{lines}"

    def to_latex(self) -> str:
        """Return the table, for a document that loads booktabs and longtable.

        It is never scaled. One that is too wide or too long for a page is continued.
        """
        write = latex_tables.of_prose if self.prose else latex_tables.of_numbers
        return "\n".join(write(self.layout, self.caption, f"tab:{self.name}")) + "\n"

    def __repr__(self) -> str:
        return f"{self.caption}\n\n{self.to_frame().to_string(index=False)}"

    def _repr_markdown_(self) -> str:
        return self.to_markdown()

    def write(self, out: Path, folder: str = "results/tables") -> list[str]:
        """Write CSV, Markdown and LaTeX, and return their paths within `out`."""
        texts = {"csv": csv_text(self.data, 6), "md": self.to_markdown(), "tex": self.to_latex()}
        for suffix, text in texts.items():
            write_atomically(out / folder / f"{self.name}.{suffix}", text)
        return [f"{folder}/{self.name}.{suffix}" for suffix in texts]
