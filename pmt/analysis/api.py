"""`analyse`, which the command calls too."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

import pandas as pd
from threadpoolctl import ThreadpoolController

from pmt._runtime.targets import Record
from pmt.analysis.answer import Answer
from pmt.analysis.conclusions.gathering import findings_of
from pmt.analysis.findings import Findings
from pmt.analysis.model import diagnostics
from pmt.analysis.model.formulas import Formula
from pmt.analysis.model.procedure import Analysis, analysis_of
from pmt.exceptions import UserError
from pmt.fitting.inputs import memory
from pmt.tables import structure
from pmt.tables.cells import read_cells
from pmt.tables.dataset import Dataset, make_dataset, term_names
from pmt.tables.quantities import has_codes_name
from pmt.tables.typed import read_frame

_THREADS = ThreadpoolController()  # finding the libraries takes longer than a small analysis
_COPIES = 9  # of the table's numbers, which an analysis holds at its peak
Names = str | Sequence[str]


@contextmanager
def _computing() -> Iterator[None]:
    """Use one thread, and put a failure into words."""
    try:
        with _THREADS.limit(limits=1):
            yield
    except MemoryError as error:
        raise UserError(
            f"There is too little memory. {error} Use fewer rows, leave columns out with "
            "data.drop, or allow more memory."
        ) from error
    except (ValueError, FloatingPointError) as error:
        raise UserError(
            f"The table cannot be fitted: {error} That happens if the model has too many terms "
            "for the rows that differ. Leave columns out with data.drop."
        ) from error


def _model(data: Dataset, formula: Formula | None) -> Analysis:
    memory.require(_COPIES * len(data.y) * (len(term_names(data.table)) + 1), "The analysis")
    return analysis_of(data, formula)


def findings_for(data: Dataset) -> Findings:
    """Return the findings for a table that has been read already."""
    with _computing():
        return findings_of(_model(data, None))


def read_and_analyse(
    table: pd.DataFrame | str | PathLike[str], options: Record
) -> tuple[Dataset, Findings]:
    """Return a file or frame as it was understood, and its findings.

    `options` are those of conf/data/csv.yaml. If a column proves to group the rows, and the user
    has not ruled on groups, the analysis begins again with it.
    """
    if isinstance(table, str | PathLike):
        source = read_cells(Path(table).expanduser(), options["response"], options)
    else:
        source = read_frame(table)
    given, formula = structure.given(source, options), None
    if options.get("formula") is not None:
        formula = Formula(str(options["formula"]), source, given.roles["response"])
    wanted = formula.used if formula else None
    data = make_dataset(source, options, wanted)
    with _computing():
        analysis = _model(data, formula)
        is_open = given.is_open("groups") and "groups" not in data.roles
        for name in diagnostics.unmodelled_groupings(analysis.fit)[:1] if is_open else ():
            if name not in data.table or (has_codes_name(name) and data.table.shape[1] > 1):
                data = make_dataset(source, options | {"groups": name}, wanted)
                text = structure.on_groups(
                    name, data.units.n_groups, "its rows resemble each other"
                )
                analysis = _model(data := replace(data, assumed=[*data.assumed, text]), formula)
        return data, findings_of(analysis)


def analyse(
    table: pd.DataFrame | str | PathLike[str],
    response: str,
    *,
    exposure: str | None = None,
    groups: str | bool | None = None,
    time: str | bool | None = None,
    weights: str | None = None,
    frequency: str | bool | None = None,
    formula: str | None = None,
    drop: Names = (),
    categorical: Names = (),
    numeric: Names = (),
    na: object = (),
    not_na: Names = (),
    case: str | None = None,
    ragged: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Answer:
    """Say which variables matter for the counts in a table, and which rows do not belong.

    Every option is also a flag of `pmt analyse`, and messages call it `data.NAME`.

    Parameters
    ----------
    table : data frame or path
        From pandas, polars or Arrow; or a file of text, Excel, Stata, SPSS, SAS, R or Parquet.
    response : str
        The column of counts.
    exposure : str, optional
        A positive column, such as time at risk. The ratios are then of rates.
    groups, time : str or False, optional
        The column whose rows depend on each other, and the one that orders them in time. By default
        they are assumed from the table, and the answer says so. False rules that out.
    weights : str, optional
        Sampling weights: one over each row's probability of being sampled, on any scale.
    frequency : str or False, optional
        How many cases each row stands for. By default it is assumed from the table too.
    formula : str, optional
        The model, such as `"arm * sex + bs(age, df=4) + C(year)"`. By default it has every column,
        and the curves and interactions that are clearly needed.
    drop, categorical, numeric : names
        Columns to leave out, to treat as categories, and to keep as quantities.
    na, not_na : values
        Further spellings of a missing value; and spellings that are levels, such as "NA".
    case : "keep" or "merge", optional
        For levels that differ only in case or form.
    ragged, encoding, delimiter, decimal, sheet
        For files that leave these open.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from pmt.analysis import analyse
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"arm": ["a", "b"] * 100, "age": np.linspace(20, 80, 200)})
    >>> table["visits"] = rng.poisson(np.where(table["arm"] == "b", 8, 4))
    >>> table.loc[7, "visits"] = 99
    >>> answer = analyse(table, "visits")
    >>> answer.variables[["variable", "verdict"]].to_numpy().tolist()
    [['arm', 'matters'], ['age', 'no clear effect']]
    >>> answer.set_aside["line"].tolist()
    [7]
    """
    options = {name: value for name, value in locals().items() if name != "table"}
    return Answer(read_and_analyse(table, options)[1])
