"""The answer to one table."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from pmt.analysis import contrasts, prediction
from pmt.analysis.findings import Findings
from pmt.analysis.page import wording
from pmt.pickling import Stored


class Answer(Stored, public="pmt.analysis"):
    """What `analyse` found. `str(answer)` is the text, and a notebook shows it as a page.

    It can be pickled. It then keeps the counts and their fitted means, but not the table.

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
    discoveries : DataFrame
        For a wide table of independent counts: each `variable` that `RobustCountRegressor` claims
        at a false discovery rate of 10%, with its `probability` of mattering. Otherwise empty.
    explained_deviance : float
        For such a table, the share of the Poisson deviance of held-out rows that this estimator
        explains. Otherwise NaN.
    additions : list of str
        What the checks put into the model.
    cautions : list of str
        What they could not mend, and the decisions about the table that you should check.
    is_assured : bool
        False if the error rate may be above 5% in this table. The first cautions say why.
    """

    def __init__(self, analysis: Findings) -> None:
        self._findings, found = analysis, analysis["discoveries"]
        self.variables, self.ratios = analysis["variables"], analysis["ratios"]
        self.set_aside, self.additions = analysis["set_aside"], analysis["additions"]
        self.discoveries = (
            found["variables"] if found else pd.DataFrame({"variable": [], "probability": []})
        )
        self.explained_deviance = found["explained"] if found else np.nan
        self.cautions = analysis["faults"] + analysis["doubts"] + analysis["hints"]
        self.is_assured = not analysis["faults"] and not analysis["doubts"]

    def __str__(self) -> str:
        return wording.text(self._findings)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from pmt.analysis.page import sections  # which needs Matplotlib

        return sections.for_notebook(self._findings)

    def predict(self, rows: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
        """Return each new row's mean, an interval for that mean, and one for its count.

        `rows` needs the model's variables, and any exposure. The result has its index, and the
        columns `mean`, `mean_lower`, `mean_upper`, `count_lower` and `count_upper`. The count is
        one that belongs, in a new group if the table has groups. Where the answer has
        `explained_deviance`, the predictions are those of that estimator.
        """
        return prediction.predict(self._findings, rows, level)

    def contrasts(self, variable: str) -> pd.DataFrame:
        """Return every pair of a factor's levels, with Tukey's correction for their number.

        A row has the `rate_ratio` of a `level` `against` another, the limits `lower` and `upper`,
        which hold for all pairs together at 95%, its own `p_value`, and `p_adjusted`. Where the
        effect depends on another variable, the ratio is that of the means over the table.
        """
        return contrasts.contrasts(self._findings, variable)

    def report(self, out: str | PathLike[str] = ".") -> Path:
        """Write the tables, the figures and a page with them all within `out`; return the page."""
        from pmt.analysis.page.answer_files import Files, folder_for

        files = Files(folder_for(Path(out).expanduser()), self._findings)
        files.write_tables()
        files.write_page()
        return files.page
