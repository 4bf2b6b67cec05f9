"""The answer to one table."""

from functools import cached_property
from os import PathLike
from pathlib import Path

import pandas as pd

from pmt.analysis import remarks, verdicts, wording
from pmt.analysis.procedure import Analysis
from pmt.publishing.plain_text import one_line


class Answer:
    """What `analyse` found. `str(answer)` is the text, and a notebook shows it as a page.

    Attributes
    ----------
    variables : DataFrame
        A row for each `variable`, which is tested as a whole, and for each interaction: its `kind`,
        `p_value`, `p_adjusted` (by Holm's rule) and `verdict`. The test is an F on `columns` and
        `df` degrees of freedom.
    ratios : DataFrame
        A row for each `term`: its `contrast` in words, and the `rate_ratio` with its 95% limits,
        `lower` and `upper`. Columns that begin with `ml_` keep every row, and `change` says what
        that does. `verdict` and `p_holm` are those of the term's `variable`.
    set_aside : DataFrame
        The rows that do not belong: `line`, `reason`, `column`, `count` and `expected`.
    additions : list of str
        What the checks put into the model.
    cautions : list of str
        What they could not mend, and the decisions about the table that you should check.
    is_assured : bool
        False if the error rate may be above 5% in this table. The first cautions say why.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self.variables = verdicts.variables(analysis)
        self.ratios = verdicts.ratios(analysis, self.variables)
        self.set_aside = verdicts.set_aside(analysis.fit)
        self._clear = set(self.variables["variable"][self.variables["verdict"] == verdicts.MATTERS])
        self.additions = remarks.additions(analysis, self._clear)
        self._faults = list(remarks.faults(analysis))
        self._doubts = list(remarks.doubts(analysis))
        self._hints = [*remarks.hints(analysis), *analysis.fit.data.hints]
        self.cautions = self._faults + self._doubts + self._hints
        self.is_assured = not self._faults and not self._doubts

    @cached_property
    def _descriptions(self) -> pd.Series:
        return wording.descriptions(self._analysis, self.ratios, self._clear)

    @cached_property
    def _paragraphs(self) -> list[str]:
        analysis = self._analysis
        return [
            *wording.what_matters(analysis, self.variables, self._descriptions),
            *analysis.fit.data.assumed,
            *self.additions,
            wording.dispersion(analysis.fit),
            *wording.rows(analysis.fit, self.set_aside, self.ratios),
        ]

    @property
    def _headline(self) -> list[str]:
        return [f"Caution: {line}" for line in self._faults + self._doubts]

    def __str__(self) -> str:
        hints = (f"Caution: {line}" for line in self._hints)
        return "\n".join(map(one_line, (*self._headline, *self._paragraphs, *hints)))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from pmt.analysis import page  # which needs Matplotlib

        return page.for_notebook(self)

    def report(self, out: str | PathLike[str] = ".") -> Path:
        """Write the tables, the figures and a page with them all within `out`; return the page."""
        from pmt.analysis.files import Files, folder_for

        files = Files(folder_for(Path(out).expanduser()), self)
        files.write()
        return files.page
