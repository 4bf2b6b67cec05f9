"""The answer does not depend on how a table is written down."""

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings, strategies as st

from pmt.analysis import analyse

QUICK = settings(
    max_examples=12, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
ROLES = [{}, {"groups": "site"}, {"time": "day"}, {"groups": "site", "time": "day"}]


def with_roles(seed, roles):
    table = cases.counted_rows(seed).assign(site=np.arange(60) % 12, day=np.arange(60) // 2)
    table.loc[seed % 60, "y"] = 300
    return table.drop(columns=[name for name in ("site", "day") if name not in roles.values()])


@QUICK
@given(st.integers(0, 999), st.sampled_from(ROLES), st.sampled_from([1, 6]))
def test_counted_rows_are_written_rows_in_any_order(seed, roles, times):
    short = with_roles(seed, roles).eval("f = f * @times")
    long = short.loc[short.index.repeat(short["f"])].drop(columns="f")
    long = long.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    counted, written = analyse(short, "y", frequency="f", **roles), analyse(long, "y", **roles)
    pd.testing.assert_frame_equal(counted.variables, written.variables)
    pd.testing.assert_frame_equal(counted.ratios, written.ratios)
    assert set(counted.set_aside["line"]) == set(long.index[written.set_aside["line"]])


@QUICK
@given(st.integers(0, 999), st.sampled_from(ROLES), st.permutations("abc"))
def test_units_and_reference_levels_change_no_test_and_no_prediction(seed, roles, levels):
    table = with_roles(seed, roles).drop(columns="f")
    other = table.assign(age=12 * table["age"] + 7, dose=table["dose"] / 1e4)
    other["arm"] = pd.Categorical(table["arm"], levels)
    first, second = analyse(table, "y", **roles), analyse(other, "y", **roles)
    pd.testing.assert_frame_equal(first.variables, second.variables, rtol=1e-4)
    pd.testing.assert_frame_equal(first.set_aside, second.set_aside, rtol=1e-4)
    pd.testing.assert_frame_equal(first.predict(table), second.predict(other), rtol=1e-4)


def test_a_factor_of_many_levels_survives_in_a_short_table_of_frequencies():
    rng = np.random.default_rng(0)
    long = pd.DataFrame(
        {"kind": rng.choice(list("abcdefghijklm"), 900), "y": rng.integers(0, 2, 900)}
    )
    long.loc[long["kind"] > "j", "y"] = 0
    short = long.value_counts().reset_index()
    counted = analyse(short, "y", frequency="count")
    assert len(short) < 2 * 13 and counted.variables["columns"].tolist() == [12]
    pd.testing.assert_frame_equal(counted.ratios, analyse(long, "y").ratios)


def test_copies_of_rows_are_not_taken_for_independent_cases():
    table = cases.counted_rows().drop(columns="f")
    once, twice, often = (
        analyse(pd.concat([table] * k, ignore_index=True), "y") for k in (1, 2, 50)
    )
    assert once.is_assured and "seem to be copies" in twice.cautions[0] and not twice.is_assured
    pd.testing.assert_frame_equal(often.ratios, once.ratios)
    assert "copies of 60 rows" in str(often)


@pytest.mark.parametrize("zone", ["Europe/Rome", "Pacific/Auckland", "America/Los_Angeles"])
@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_a_date_is_that_of_its_own_zone(zone, form, tmp_path):
    table = source = cases.mondays_in_rome(zone)
    if form != "frame":
        getattr(table, f"to_{form}")(source := tmp_path / f"table.{form}", index=False)
    answer = analyse(source, "y")
    assert "(Monday)" in str(answer).splitlines()[1] and not answer.cautions
    assert answer.predict(table.head(2))["mean"].tolist() == pytest.approx([40, 20], rel=0.1)


def test_midnights_that_were_saved_in_utc_get_a_caution():
    table = cases.mondays_in_rome()
    answer = analyse(table.assign(date=table["date"].dt.tz_convert("UTC")), "y")
    assert "a day too early" in answer.cautions[-1]


@pytest.mark.parametrize(
    ("spell", "words"),
    [
        (lambda dates: dates.dt.strftime("%d/%m/%Y").mask(dates.index == 5, "Inf"), "data.na=Inf"),
        (lambda dates: dates.dt.strftime("Tag %j, %Y"), "Line 0 has 'Tag 002, 2023'"),
    ],
)
def test_a_time_is_never_lost_in_silence(spell, words):
    table = cases.mondays_in_rome()
    cautions = " ".join(analyse(table.assign(date=spell(table["date"])), "y").cautions)
    assert words in cautions and "no trend or season" in cautions
