"""The right heart catheterization data: fetched, checked, and cut down to the paper's example."""

import contextlib
import http.client
import os
import time
import urllib.request
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import platformdirs

import pmt
from experiments.comparison.fits import Outcome
from pmt._runtime.files import write_atomically
from pmt._runtime.targets import Record
from pmt.arguments import whole_number
from pmt.exceptions import UserError
from pmt.tables.cells import parse_cells, read_cells
from pmt.tables.dataset import Dataset, listing, make_dataset
from pmt.tables.table import TextTable, fold

CREDIT = (
    "Connors et al. (1996), JAMA 276:889-897. Data obtained from https://hbiostat.org/data "
    "courtesy of the Vanderbilt University Department of Biostatistics."
)
_ROWS, _COLUMNS, _LARGEST = 5735, 62, 20_000_000
_LENIENT = {"ragged": True}  # `_checked` has better words for a file that was cut short
_PRINTED_SLOPE_AT_MOST = 0.00015  # it is printed as 0.0001
_NEEDED = ("cat1", "sadmdte", "dschdte", "scoma1", "ptid")


class Unavailable(UserError):
    """The file could not be downloaded."""


def _checked(source: TextTable) -> TextTable:
    """Copies differ in their row numbers and spelling of NA, so the content is what counts."""
    cells = source.cells.rename(columns=fold)
    cells = cells.iloc[:, list(cells).index("cat1") :]
    absent = [name for name in _NEEDED if name not in cells]
    if absent or cells.shape != (_ROWS, _COLUMNS) or not all(cells["ptid"]):
        raise UserError(
            f"This is not the whole RHC file, which has {_ROWS:,} full rows and {_COLUMNS} named "
            f"columns: it has {len(cells):,} and {cells.shape[1]}"
            + (f", and lacks {listing(absent)}." if absent else ".")
        )
    return replace(source, cells=cells)


def _fetch(url: str, timeout: int) -> bytes:
    content, deadline = bytearray(), time.monotonic() + timeout
    with urllib.request.urlopen(url, timeout=min(timeout, 20)) as response:
        while chunk := response.read1(1 << 16):
            content += chunk
            if time.monotonic() > deadline:
                raise TimeoutError(f"timed out after {timeout} s")
            if len(content) > _LARGEST:
                raise ValueError("the answer is far too long")
    return bytes(content)


def _download(url: str, timeout: int) -> TextTable:
    cache = Path(os.environ.get("PMT_CACHE_DIR") or platformdirs.user_cache_dir("pmt")) / "rhc.csv"
    with contextlib.suppress(UserError):  # absent or damaged: fetch it again
        return _checked(read_cells(cache, "cat1", _LENIENT))
    print(f"Downloading {url} to {cache}.", flush=True)
    try:
        content = _fetch(url, timeout)
        if content.lstrip().startswith(b"<"):
            raise ValueError("the answer is a web page")
        source = _checked(parse_cells(content, "cat1", _LENIENT))
    except (OSError, ValueError, http.client.HTTPException, UserError) as error:
        raise Unavailable(
            f"Cannot download the RHC data from {url} ({error}). Fetch the file yourself, and "
            "give it as `make reproduce RHC=FILE` or as data.path=FILE."
        ) from error
    try:
        write_atomically(cache, content)
    except UserError:
        print(f"warning: cannot keep the file in {cache.parent}; set PMT_CACHE_DIR.")
    return source


def load_rhc(options: Record) -> Dataset:
    """Return the COPD patients, with the days in hospital less two as the response."""
    if options["path"]:
        source = _checked(read_cells(Path(options["path"]).expanduser(), "cat1", _LENIENT))
    else:
        source = _download(
            options["url"],
            whole_number("data.timeout", options["timeout"], least=1, error=UserError),
        )
    cells = source.cells[source.cells["cat1"].map(fold) == "copd"]
    left, came = (pd.to_numeric(cells[name], errors="coerce") for name in ("dschdte", "sadmdte"))
    cells = cells.assign(stay=(left - came - 2).map(str).astype(object))
    dataset = make_dataset(
        replace(source, cells=cells),
        {"response": "stay", "drop": options["drop"], "groups": "none"},
    )
    return replace(dataset, account=[CREDIT, *dataset.account[1:]])


def _on_scoma1_alone(paper: dict[str, float], data: Dataset) -> dict[str, float]:
    """Fit the paper's chosen model without a penalty. A count of 0 has the lowest residual."""
    column = data.X[["scoma1"]].to_numpy(float)
    with warnings.catch_warnings(action="ignore", category=pmt.DataWarning):  # of overdispersion
        model = pmt.MTRegressor(None, family="poisson").fit(column, data.y)
    printed_eta = paper["scoma1_intercept"] + _PRINTED_SLOPE_AT_MOST * column.max()
    return {
        "scoma1_intercept": model.intercept_,
        "scoma1_slope": model.coef_[0],
        "scoma1_scaled_slope": model.coef_[0] / column.std(),
        "scoma1_lowest_residual": -np.sqrt(2 * model.predict(column).max()),
        "printed_lowest_residual": -np.sqrt(2 * np.exp(printed_eta)),
    }


def beside_paper(
    paper: dict[str, float], data: Dataset, outcomes: list[Outcome], bounds: pd.DataFrame
) -> pd.DataFrame:
    """Return the paper's numbers and ours."""
    ours: Record = {"rows": len(data.y), "covariates": data.X.shape[1]}
    ours["ml_converged"] = sum(
        o.status == "ok" for o in outcomes if o.estimator == "ml" and o.split
    )
    for outcome in outcomes:
        if outcome.model is not None and "lasso" in outcome.estimator:
            ours[f"{outcome.estimator}_intercept"] = outcome.model.intercept_
            ours[f"{outcome.estimator}_slopes"] = np.count_nonzero(outcome.model.coef_)
    for name, seeds in bounds.groupby("estimator", sort=False):
        ours |= {f"{name}_{key}": seeds[key] for key in ("lower", "upper", "outliers")}
    ours |= _on_scoma1_alone(paper, data) if "scoma1_intercept" in paper else {}
    rows = [(k, paper.get(k), np.median(v), np.min(v), np.max(v)) for k, v in ours.items()]
    return pd.DataFrame(rows, columns=["quantity", "paper", "ours", "lowest", "highest"])
