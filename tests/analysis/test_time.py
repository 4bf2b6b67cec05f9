"""The course of a time, and columns that belong to the calendar."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from experiments.beyond.calibration import tables
from pmt.analysis import analyse


def test_two_waves_get_a_curve_and_are_not_credited_to_a_column():
    table = tables.draw(np.random.default_rng(3), "epidemic", 0)
    answer = analyse(table.frame, "y")
    variables = answer.variables.set_index("variable")
    assert variables["kind"]["date"] == "curve" and variables["verdict"]["null1"] != "matters"
    assert len(answer.set_aside) <= 2 and len(answer._findings["curves"]["date"][0]["mean"]) > 30
    assert np.median(np.abs(np.log(answer.predict(table.frame)["mean"] / table.mean))) < 0.15


@pytest.mark.parametrize(
    ("column", "spell", "has_dates"),
    [
        ("day", lambda dates: dates.day_name(), False),
        ("wday", lambda dates: dates.day_of_week.astype(str) + "th", False),
        ("shift", lambda dates: dates.day_of_week.astype(str) + "th", True),
    ],
)
def test_weekdays_are_tested_and_are_no_groups(column, spell, has_dates):
    dates = pd.date_range("2023-01-02", periods=210)
    y = np.random.default_rng(0).poisson(np.array([40, 20, 20, 20, 20, 10, 10])[dates.day_of_week])
    table = pd.DataFrame({column: spell(dates), "weekend": dates.day_of_week > 4, "y": y})
    answer = analyse(table.assign(date=dates) if has_dates else table, "y")
    assert answer.variables.set_index("variable")["verdict"][column] == "matters"
    ratios = np.log(answer.contrasts(column)["rate_ratio"])
    assert "groups, by" not in str(answer) and len(ratios) == ratios.count() == 21
    assert ratios.abs().max() == pytest.approx(np.log(4), abs=0.15)


def test_a_small_level_that_varies_more_keeps_its_rows():
    rng = np.random.default_rng(0)
    is_stormy = np.arange(500) % 25 == 0
    size = np.where(is_stormy, 3, 200)
    y = rng.poisson(np.where(is_stormy, 500, 1000) * rng.gamma(size, 1 / size))
    y[1:9] = 9000
    answer = analyse(pd.DataFrame({"storm": is_stormy, "y": y}).sample(frac=1, random_state=0), "y")
    assert set(range(1, 9)) <= set(answer.set_aside["line"])
    assert is_stormy[answer.set_aside["line"]].sum() <= 1


def test_bikes():
    if not (path := Path(os.environ.get("COUNTS", "none")) / "bikes.csv").exists():
        pytest.skip("needs the real count tables")
    answer = analyse(path, "rides", drop="temp_actual")
    variables = answer.variables.set_index("variable")
    assert variables["verdict"]["day_of_week"] == "matters" and variables["kind"]["date"] == "curve"
    assert len(answer.set_aside) < 25
    table = pd.read_csv(path).assign(t=lambda d: pd.to_datetime(d["date"]).astype(int).rank())
    terms = "bs(t, df=10) + bs(humidity, df=4) + temp_feel + windspeed + season + month + holiday"
    family = sm.families.NegativeBinomial(alpha=0.02)
    fit = smf.glm(f"rides ~ weather_cat + day_of_week + {terms}", table, family=family).fit()
    ours = answer.ratios.set_index("term").loc["weather_cat=categ3"]
    assert ours["lower"] < 0.49 and ours["rate_ratio"] == pytest.approx(
        np.exp(fit.params["weather_cat[T.categ3]"]), rel=0.12
    )
