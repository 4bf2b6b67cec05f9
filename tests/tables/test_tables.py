"""A user's table, as people save it."""

import io

import numpy as np
import pandas as pd
import pytest
from commands import call
from hypothesis import given, settings, strategies as st

from pmt.exceptions import UserError
from pmt.tables import cells
from pmt.tables.dataset import make_dataset

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "visits": 0,
        "dose": RNG.normal(2, 1, 80).round(2),
        "années": RNG.uniform(1, 3, 80).round(3),
        "site": RNG.choice(["Nord", "Süd, alt", "None"], 80),
    }
)
TABLE["visits"] = RNG.poisson(TABLE["années"] * np.exp(1 + 0.5 * TABLE["dose"]))
TEXT = TABLE.to_csv(index=False)


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    options = {"response": "visits"} | options
    return make_dataset(cells.parse_cells(content, options["response"], options), options)


def workbook(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO()) as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, index=False, startrow=2)
    return buffer.getvalue()


def with_cell(column, value, row=3):
    table = TABLE.astype(object)
    table.loc[row, column] = value
    return table.to_csv(index=False)


SAVED = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")},
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "padded": TEXT.replace("visits,dose", " Visits , dose\N{NO-BREAK SPACE}"),
    "case of levels": TEXT.replace("Nord", "NORD", 1),
    "empty rows": TEXT.replace("\n", "\n\n,,,\n"),
    "title": "Clinic, 2024\nvisits\n\n" + TEXT,
    "total": TEXT + f"{TABLE['visits'].sum()},,,\n",
    "R row numbers": TABLE.set_index(TABLE.index + 1).to_csv(),
    "R write.table": TABLE.set_index(TABLE.index + 1).to_csv(sep=" ", index_label=False),
    "identifiers": TABLE.assign(name=[f"P{i}" for i in range(80)], id=range(900, 820, -1)).to_csv(
        index=False
    ),
    "xlsx": workbook(notes=pd.DataFrame({"a": [1]}), data=TABLE),
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_give_the_same_data(name):
    data = read(SAVED[name])
    assert list(data.X) == ["dose", "années", "site=Nord", "site=Süd, alt"]
    np.testing.assert_array_equal(data.y, TABLE["visits"])
    np.testing.assert_array_equal(data.X.iloc[:, :2], TABLE[["dose", "années"]])
    np.testing.assert_array_equal(data.X["site=Nord"], TABLE["site"] == "Nord")


def test_a_cyrillic_code_page():
    text = TEXT.replace("années", "продолжительность").replace("Süd", "Южный округ")
    assert "продолжительность" in read(text.encode("cp1251"), encoding="cp1251").X
    assert "продолжительность" in read(text).X


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "#N/A", ".", "NULL", "None"])
def test_missing_values_are_reported_by_line(spelling):
    data = read("title\n" + with_cell("dose", spelling))
    assert data.left_out.to_numpy().tolist() == [[6, "missing: dose"]]
    assert "dose (1); lines 6" in data.account[-1] and len(data.y) == 79


THOUSANDS = TABLE.drop(columns="dose").to_csv(index=False, sep=";", float_format="%.3f")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (with_cell("dose", "high"), {}, "'dose' has 'high' on line 5.*data.na"),
        (with_cell("dose", "1e999"), {}, "line 5"),
        (with_cell("visits", 2.5), {}, "line 5.*data.exposure"),
        (with_cell("visits", -1), {}, "line 5"),
        (with_cell("années", 0), {"exposure": "Années"}, "line 5.*positive"),
        (THOUSANDS, {}, "data.decimal"),
        (TEXT, {"response": "visit"}, "Did you mean 'visits'"),
        (TEXT, {"drop": ["dos"]}, "Did you mean 'dose'"),
        (TEXT, {"drop": ["visits"]}, "two roles"),
        (TEXT.replace("dose", "site"), {}, "Two columns"),
        (TEXT + "1,2,3,4,5\n", {}, "Line 82 has 5 cells"),
        (TEXT.replace("Süd, alt", "S").replace('"', "").replace("Nord", '"Nord', 1), {}, "quote"),
        (TABLE.assign(x=[5, 2] + [None] * 78).to_csv(index=False), {}, r"x \(78\).*data.drop"),
        (TEXT.encode("utf-16-le"), {}, "data.encoding"),
        (workbook(a=TABLE, b=TABLE), {}, "data.sheet"),
        (workbook(a=TABLE)[:900], {}, "no readable .xlsx"),
        ("", {}, "no table"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_ambiguity_names_its_cause(content, options, message):
    with pytest.raises(UserError, match=message):
        read(content, **options)


def test_options_settle_ambiguity():
    assert read(THOUSANDS, decimal="point").X["années"].max() < 3
    assert read(THOUSANDS, decimal="comma").X["années"].min() > 1000
    assert len(read(with_cell("dose", "high"), na=["high"]).y) == 79
    assert len(read(workbook(a=TABLE, b=TABLE[:30]), sheet="B").y) == 30
    coded = TABLE.assign(ward=np.arange(80) % 3).to_csv(index=False)
    assert "ward=2" in read(coded, categorical=["ward"]).X


def test_size_limit(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(UserError, match="limits are 100 MB"):
        cells.read_cells(tmp_path / "large.csv", "visits", {})


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 40),
    st.binary(max_size=6) | st.sampled_from([b'"', b";", b",", b"\n"]),
)
def test_any_damage_gives_finite_data_or_a_message(at, length, junk):
    try:
        data = read(TEXT.encode()[:at] + junk + TEXT.encode()[at + length :])
    except UserError as error:
        assert len(str(error)) > 20
    else:
        assert np.isfinite(data.X).all(axis=None) and (data.y >= 0).all()


def test_the_analysis_finds_planted_rows_and_keeps_names_plain(tmp_path, capsys):
    name = "=<b>$x_1$ & 5% | [a](b) \\input"
    table = TABLE.rename(columns={"dose": name})
    table.loc[[10, 40], "visits"] = 900
    table["durée (j)"] = table["visits"]
    path = tmp_path / "my data (1).csv"
    path.write_text("A title\n\n" + table.to_csv(index=False))
    options = [f"data.path={path}", "data.response=visits", "data.exposure=années", "splits=2"]
    options.append("data.drop=[durée (j)]")
    assert call("case_study", "data=csv", *options, f"out={tmp_path}") == 0
    assert "Categorical columns: site (3 levels" in capsys.readouterr().out
    folder = tmp_path / "results" / "case_study"
    flagged = pd.read_csv(folder / "flagged_rows.csv")
    assert list(flagged["line"][flagged["mt_lasso_flagged"]]) == [14, 44]
    coefficients = pd.read_csv(folder / "coefficients.csv")
    assert list(coefficients["term"][:2]) == ["intercept", f"'{name}"]
    assert list(coefficients["mt"][:2]) == pytest.approx([1, 0.5], abs=0.15)
    tables = tmp_path / "results" / "tables"
    assert "<b>" not in (folder / "report.html").read_text()
    assert (
        r"=&lt;b&gt;\$x\_1\$ &amp; 5% \| \[a\](b)" in (tables / "case_coefficients.md").read_text()
    )
    assert r"\$x\_1\$ \& 5\%" in (latex := (tables / "case_coefficients.tex").read_text())
    assert r"\input" not in latex
