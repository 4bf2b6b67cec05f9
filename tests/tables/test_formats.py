"""The same table from every format; and what statistical programs put in their files."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from hypothesis import Phase, given, settings, strategies as st

from pmt.analysis import analyse
from pmt.exceptions import UserError
from pmt.tables import r_files
from pmt.tables.cells import read_cells
from pmt.tables.dataset import make_dataset
from pmt.tables.dates import read_dates

FILES = Path(__file__).with_name("files")
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": lambda table, path: rdata.write_rds(
        path, table.astype({"date": str}).astype({"date": "category", "arm": "category"})
    ),
    "parquet": lambda table, path: table.to_parquet(path),
}


def read(path, **options):
    return make_dataset(read_cells(path, "y", options), {"response": "y"} | options)


@settings(max_examples=3, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(st.integers(0, 999), st.sampled_from([0, 0.05]), st.sampled_from(["D", "MS"]))
def test_every_format_gives_the_same_answer(seed, gaps, step):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=60).round(3), "k": rng.integers(0, 9, 60) * 1.0})
    table["arm"] = pd.Series(rng.choice(["low", "très haut", "mid"], 60), dtype=object)
    table["date"] = pd.date_range("2020-01-01", periods=60, freq=step).as_unit("ns")
    table["y"] = rng.poisson(np.exp(1 + table["x"] / 2)) * 1.0
    table[["x", "k"]] = table[["x", "k"]].mask(rng.random((60, 2)) < gaps)
    expected = analyse(table, "y")
    with tempfile.TemporaryDirectory() as folder:
        for suffix, write in WRITERS.items():
            write(table, path := f"{folder}/table.{suffix}")
            found = analyse(path, "y")
            pd.testing.assert_frame_equal(found.ratios, expected.ratios, rtol=1e-6, obj=suffix)


@pytest.mark.parametrize(
    ("name", "rows", "largest"),
    [
        ("indexed.parquet", 200, {"region=W": 1, "arm=placebo": 1}),
        ("value_labels.rds", 200, {"g=mid": 1, "g=high": 1}),
        ("declared_missing.rds", 190, {"age": 80}),
        ("integer64.rds", 200, {"z": 499}),
        ("scaled_column.rds", 200, {"z": 3}),
        ("missing_as_level.rds", 136, {"z=b": 1}),
        ("shared_label.dta", 200, {"g=other": 1}),
        ("yearly_format.dta", 200, {"year": 2019}),
        ("transport.xpt", 200, {"x": 2.4}),
    ],
)
def test_files_of_statistical_programs(name, rows, largest):
    X = read(FILES / name).X
    assert len(X) == rows and X[list(largest)].max().to_dict() == pytest.approx(largest, abs=0.06)


def test_dates_from_r():
    data = read(FILES / "dates.rds", time="seen")
    assert list(data.X) == ["x"] and str(data.dates[1]).startswith("2022-07-03")


def test_a_labelled_code_in_the_response():
    with pytest.raises(UserError, match="'refused' on line 1"):
        read(FILES / "refused_response.dta")
    assert read(FILES / "refused_response.dta", na="refused").y.max() < 99


def test_labels_on_real_counts_are_no_obstacle(tmp_path):
    table = pd.DataFrame({"y": np.arange(40) % 5, "x": np.arange(40) / 7})
    table.to_stata(
        tmp_path / "a.dta", value_labels={"y": {0: "never", 4: "4 or more"}}, write_index=False
    )
    np.testing.assert_array_equal(read(tmp_path / "a.dta").y, table["y"])


def test_small_files_that_stand_for_huge_tables_are_refused_unread(tmp_path, monkeypatch):
    with pytest.raises(UserError, match="too many cells"):
        read(FILES / "too_many_rows.rds")
    texts = pa.DictionaryArray.from_arrays(np.zeros(60_000, np.int32), ["a" * 100_000])
    pq.write_table(
        pa.table({"y": np.zeros(60_000), "text": texts}), tmp_path / "a", store_schema=False
    )
    monkeypatch.delattr(pq.ParquetFile, "read")
    with pytest.raises(UserError, match="too large"):
        read(tmp_path / "a")
    rdata.write_rds(
        tmp_path / "b", pd.DataFrame({"y": pd.Categorical([f"a{k}" for k in range(200)])})
    )
    monkeypatch.setattr(r_files, "_MOST_TEXTS", 100)
    with pytest.raises(UserError, match="cells of text"):
        read(tmp_path / "b")


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y-%m", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%Y%m%d"),
        *(
            "%d %b %Y",
            "%d-%b-%y",
            "%d%b%Y",
            "%d%b%Y:%H:%M:%S",
            "%B %d, %Y",
            "%a, %d %b %Y %H:%M GMT",
        ),
        *("%b %Y", "%b-%y", "%Y %b", "%Y-%b-%d", "1st %B %Y", "%b %d %Y 12:00 AM"),
        *("%Y-%m-%dT%H:%M:%S+05:30", "%Y-%m-%d %H:%M:%S CET", "%d.%m.%Y %H:%M -0800"),
    ],
)
def test_spellings_of_dates(form):
    dates = pd.Series(pd.date_range("2019-01-01", periods=30, freq="MS"))
    assert (read_dates(dates.dt.strftime(form)) == dates).all()


def test_dates_that_could_be_either_way_round_are_refused():
    with pytest.raises(UserError, match="day or the month"):
        read_dates(pd.Series(["01/02/2020", "07/05/2020", "03/11/2020", "12/08/2020"]))


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_zones_infinite_dates_and_functions_from_r(tmp_path):
    code = """d <- data.frame(y = 1:3, end = as.Date(c(0, Inf, -Inf), origin = "2020-01-01"),
        at = as.POSIXct("2023-01-02", tz = "Europe/Rome") + c(0, 86400, Inf))
        plain <- function(x) x + 1; compiled <- compiler::cmpfun(plain)
        fit <- lm(dist ~ speed, cars)
        formula <- y ~ at; space <- new.env(); builtin <- sum; save.image("a.RData")"""
    subprocess.run(["Rscript", "-e", code], cwd=tmp_path, check=True)
    cells = read_cells(tmp_path / "a.RData", "y", {}).cells
    assert cells["end"].str[:10].tolist() == ["2020-01-01", "", ""]
    assert read_dates(cells["at"].iloc[:2]).dt.day_name().tolist() == ["Monday", "Tuesday"]


def test_a_column_of_lists_is_left_out(tmp_path):
    table = pd.DataFrame({"y": np.arange(40) % 5, "x": np.arange(40) / 7, "tags": [["a"]] * 40})
    table.to_parquet(tmp_path / "a")
    assert list(read(tmp_path / "a").X) == list(analyse(table, "y").ratios["term"]) == ["x"]
