"""Files that are easy to misread, and the formats of statistical programs."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from pmt.exceptions import UserError
from pmt.tables import cells
from pmt.tables.dataset import make_dataset

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"visits": RNG.poisson(5, 60), "dose": RNG.normal(2, 1, 60).round(3)})
TABLE["age"] = RNG.integers(20, 80, 60)


def read(content, **options):
    content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    content = content.encode() if isinstance(content, str) else content
    return make_dataset(
        cells.parse_cells(content, "visits", options), {"response": "visits"} | options
    )


def having(**columns):
    return TABLE.assign(**{name: np.resize(values, 60) for name, values in columns.items()})


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("line", [2, 30, 61])
def test_a_short_row_is_refused_with_its_line(delimiter, line):
    rows = [text.split(",") for text in having(id=range(900, 960)).to_csv(index=False).splitlines()]
    del rows[line - 1][1]
    text = "\n".join(map(delimiter.join, rows))
    with pytest.raises(UserError, match=f"Line {line} has 3 cells.*data.ragged"):
        read(text)
    assert len(read(text, ragged=True).y) == 60


def test_notes_under_the_table_are_listed():
    data = read(TABLE.to_csv(index=False) + "Source: a survey\n")
    assert data.left_out["line"].tolist() == [62] and len(data.y) == 60


@pytest.mark.parametrize(
    ("spellings", "levels", "option"),
    [
        (["AA", "Aa", "aa"], 3, "merge"),
        (["AaBb", "AABB", "aabb", "aaBB"], 4, "merge"),
        (["A", "a", "B", "b"], 4, "merge"),
        (["Male", "male", "Female"], 2, "keep"),
        (["M", "m", "F", "f"], 2, "keep"),
        (["East", "East.", "\uff25\uff41\uff53\uff54", "West"], 2, "keep"),
    ],
)
def test_a_decision_on_case_is_stated_and_can_be_overruled(spellings, levels, option):
    data = read(table := having(kind=spellings))
    assert data.X.shape[1] == 1 + levels and f"data.case={option}" in data.hints[0]
    assert read(table, case=option).X.shape[1] != data.X.shape[1]


@pytest.mark.parametrize("signs", [["+", "-"], ["-", "+", "++"], ["--", "-", "+/-", "1+"]])
def test_a_minus_beside_a_plus_is_a_level(signs):
    data = read(having(status=signs))
    assert data.X.shape == (60, 1 + len(signs))


@pytest.mark.parametrize("spelling", ["NA", "-", "null"])
def test_a_level_that_looks_missing_is_named_and_can_be_kept(spelling):
    table = having(place=["EU", spelling, "AS"])
    table.loc[0, "dose"] = np.nan
    assert f"data.not_na={spelling}" in read(table).hints[0] and len(read(table).y) == 39
    assert len(read(table.to_csv(index=False, na_rep=spelling), not_na=[spelling]).y) == 59


DAYS = pd.date_range("2023-01-01", periods=25, freq="9D")


@pytest.mark.parametrize(
    ("name", "values", "reason", "repeats"),
    [
        ("patient_id", range(500, 530), "an identifier", True),
        ("SubjectID", range(500, 560), "an identifier", False),
        ("person", [f"P{i}" for i in range(20)], "like an identifier", True),
        ("office", [f"{i:06}" for i in range(30001, 30021)], "leading zeros", True),
        ("seen", DAYS.strftime("%Y%m%d"), "a date", False),
        ("visit_date", range(45000, 45030), "a date", False),
        ("seen", DAYS.strftime("%d.%m.%Y"), "dates", False),
    ],
)
def test_what_is_clearly_no_quantity_is_left_out(name, values, reason, repeats):
    data = read(table := having(**{name: list(values)}), groups="none", time="none")
    assert list(data.X) == ["dose", "age"] and reason in data.account[4]
    assert any("not be independent" in hint for hint in data.hints) == repeats
    assumed, role = read(table), "groups" if repeats else "time" * ("date" in reason)
    assert assumed.roles == {"response": "visits"} | ({role: name} if role else {})
    assert list(assumed.X) == ["dose", "age"] and len(assumed.assumed) == bool(role)
    assert read(table, categorical=[name]).X.shape[1] == 1 + table[name].nunique()


def test_what_may_be_codes_gets_a_hint_and_quantities_get_none():
    nest = np.arange(60) // 3
    codes = {"LOCATION": [3, 9, 17], "nest": nest * 7 % 20, "arm_id": [1, 2, 3]}
    table = having(**codes, height=400 + 2.5 * (nest // 2))
    assert read(table).roles["groups"] == "nest"
    data = read(table, groups="none")
    assert {"LOCATION", "nest", "arm_id=3"} <= set(data.X)
    assert all(f"data.categorical={name}" in " ".join(data.hints) for name in ("LOCATION", "nest"))
    plain = having(
        paid=range(7), number_of_children=[0, 1, 2, 5], income=RNG.integers(1e7, 3e7, 60)
    )
    assert not read(plain).hints and read(plain).X.shape[1] == 5


@pytest.mark.parametrize("names", [[f"S{i}" for i in range(60)], RNG.permutation(200)[:60] + 1])
def test_the_row_names_of_r(names):
    data = read(TABLE.set_axis(names).to_csv(sep="\t", index_label=False))
    np.testing.assert_array_equal(data.X, TABLE[["dose", "age"]])


def test_a_missing_heading_is_not_taken_for_row_names():
    with pytest.raises(UserError, match="Name every column"):
        read(TABLE[["dose", "visits", "age"]].to_csv(index=False).replace(",age", "", 1))


def test_rows_without_exposure_are_listed():
    table = having(years=[1.5, 2])
    table.loc[[3, 8], ["visits", "years"]] = 0
    data = read(table, exposure="years")
    assert data.left_out["line"].tolist() == [5, 10] and np.isfinite(data.offset).all()


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda b: zipped(a=b, README="words")]


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_files_and_their_limit(pack, monkeypatch):
    content = TABLE.to_csv(index=False).encode()
    np.testing.assert_array_equal(read(pack(content)).y, TABLE["visits"])
    with pytest.raises(UserError, match="no readable"):
        read(pack(content)[:-40])
    monkeypatch.setattr("pmt.tables.compression.MAX_BYTES", len(content) - 1)
    with pytest.raises(UserError, match="too large when it is unpacked"):
        read(pack(content))


def test_one_of_several_files_in_an_archive():
    content = zipped(a=TABLE.to_csv(index=False), b=TABLE[:30].to_csv(index=False))
    with pytest.raises(UserError, match=r"data\.sheet"):
        read(content)
    assert len(read(content, sheet="b").y) == 30


LABELS = {1: "low", 2: "NA", 3: "high"}
CODED = having(grade=[1, 2, 3]).assign(dose=TABLE["dose"].mask(TABLE.index == 4))
LABELLED = CODED.assign(grade=pd.Categorical(CODED["grade"].map(LABELS), LABELS.values()))
WRITERS = {
    "dta": lambda path: CODED.to_stata(path, write_index=False, value_labels={"grade": LABELS}),
    "new.dta": lambda path: LABELLED.to_stata(path, write_index=False, version=118),
    "sav": lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels={"grade": LABELS}),
    "rds": lambda path: rdata.write_rds(path, LABELLED),
    "parquet": LABELLED.to_parquet,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_value_labels_become_categories_in_their_own_order(tmp_path, kind):
    WRITERS[kind](str(path := tmp_path / f"table.{kind}"))
    data = read(path.read_bytes())
    assert list(data.X) == ["dose", "age", "grade=NA", "grade=high"]
    np.testing.assert_array_equal(data.X["dose"], CODED["dose"].dropna())
    assert data.left_out.to_numpy().tolist() == [[5, "missing: dose"]]
    with pytest.raises(UserError, match="no readable"):
        read(path.read_bytes()[:150])


def test_a_label_among_numbers_is_never_fitted_as_its_code(tmp_path):
    table = TABLE.assign(age=TABLE["age"].mask(TABLE.index == 2, 99))
    table.to_stata(
        path := tmp_path / "a.dta", write_index=False, value_labels={"age": {99: "refused"}}
    )
    with pytest.raises(UserError, match="'refused' on line 3"):
        read(path.read_bytes())
    assert read(path.read_bytes(), na=["refused"]).X["age"].max() < 99


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(UserError, match=r"\[formats\]"):
        read(b"$FL2 and so on")


AGES = np.arange(60) // 2 + 20


@pytest.mark.parametrize(
    ("columns", "roles"),
    [
        ({"year": range(1950, 2010)}, {"time": "year"}),
        ({"seen": DAYS[:10].astype(str)}, {"time": "seen"}),
        ({"seen": DAYS[:3].astype(str)}, {}),
        ({"date_of_birth": DAYS.astype(str)}, {}),
        ({"years": AGES, "band": np.array(list("daebfc"))[AGES // 5 - 4]}, {}),
        ({"unit": range(12), "arm": ["a", "b"]}, {"groups": "unit"}),
        ({"site": list("abcdefghijklmnopqrst"), "altitude": np.arange(20) / 3}, {"groups": "site"}),
        ({"freq": range(1, 8)}, {}),
    ],
)
def test_what_is_assumed_of_the_structure(columns, roles):
    table = having(**{name: list(values) for name, values in columns.items()})
    for order in (1, -1):
        assert read(table[table.columns[::order]]).roles == {"response": "visits"} | roles
