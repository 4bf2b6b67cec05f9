"""An answer's pickle, predictions, pairs of levels and discoveries."""

import pickle
import pickletools

import cases
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import pmt
from experiments.beyond.calibration import tables
from pmt.analysis import analyse
from pmt.exceptions import UserError

ARMS = cases.three_arms()


@pytest.mark.parametrize("formula", [None, "arm * bs(age, df=4)"])
@pytest.mark.usefixtures("unrendered")
def test_a_pickle_is_the_same_answer_and_names_nothing_private(formula, tmp_path):
    answer = analyse(ARMS, "y", formula=formula)
    twin = pickle.loads(stored := pickle.dumps(answer))
    assert str(twin) == str(answer) and twin.report(tmp_path).exists()
    pd.testing.assert_frame_equal(twin.predict(ARMS), answer.predict(ARMS))
    pd.testing.assert_frame_equal(twin.contrasts("arm"), answer.contrasts("arm"))
    texts = {text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("pmt.")} == {"pmt.analysis"}


def test_predictions_are_those_of_a_poisson_regression():
    rng = np.random.default_rng(0)
    table = pd.concat([ARMS] * 5, ignore_index=True).assign(age=rng.uniform(20, 80, 1000))
    table["years"] = rng.uniform(0.5, 3, 1000)
    table["y"] = rng.binomial(400, table["years"] * np.where(table["arm"] == "b", 8, 4) / 400)
    rows = pd.DataFrame({"arm": ["B", "c"], "age": [30, 70], "years": [1, 10]}, index=["u", "v"])
    found = analyse(table, "y", exposure="years").predict(rows)
    fit = smf.poisson("y ~ arm + age", table, exposure=table["years"]).fit(disp=0)
    rows["arm"] = ["b", "c"]
    expected = fit.get_prediction(rows, exposure=rows["years"].to_numpy()).summary_frame()
    np.testing.assert_allclose(found.iloc[:, :3], expected.iloc[:, [0, 2, 3]], rtol=0.01)
    counts = stats.poisson.ppf([[0.025], [0.975]], found["mean"]).T
    np.testing.assert_allclose(found[["count_lower", "count_upper"]], counts, atol=1)
    assert list(found.index) == ["u", "v"]


@pytest.mark.parametrize("kind", ["excess_zeros", "40_groups", "interaction", "binary"])
def test_intervals_cover_new_counts(kind):
    table = tables.draw(np.random.default_rng(0), kind, 0.05)
    found = analyse(table.frame, "y", **table.options).predict(table.later.frame, level=0.9)
    y = table.later.frame["y"]
    assert y.between(found["count_lower"], found["count_upper"]).mean() > 0.88
    assert kind == "binary" or (y >= found["count_upper"]).mean() > 0.02


def test_a_level_without_events_has_finite_limits():
    answer = analyse(cases.reference_without_events(), "y")
    table, pairs = cases.reference_without_events(), answer.contrasts("arm")
    row = answer.predict(table[table["arm"] == "A"]).iloc[0]
    assert (
        row["mean"] == row["mean_lower"] == 0 < row["mean_upper"] < 6 / (table["arm"] == "A").sum()
    )
    against = pairs[pairs["against"] == "A"]
    assert (against["rate_ratio"] == np.inf).all() and against["lower"].between(1, 1e3).all()
    assert (against["p_adjusted"] < 0.05).all()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"arm": ["a"]}, "lack the column 'age'"),
        ({"arm": ["z"], "age": [30]}, "Unknown level of arm, 'z'"),
        ({"arm": ["a", "b"], "age": [30.5, None]}, "In row 1, age is missing"),
        ({"arm": ["a"], "age": ["old"]}, "age is not a finite number"),
    ],
)
def test_rows_that_cannot_be_predicted(rows, message):
    with pytest.raises(UserError, match=message):
        analyse(ARMS, "y").predict(pd.DataFrame(rows))


def test_a_code_that_the_table_lacks_is_not_taken_for_the_reference():
    answer = analyse(ARMS.assign(year=2001 + 2 * (ARMS.index % 3)), "y", formula="arm + C(year)")
    with pytest.raises(UserError, match="2002"):
        answer.predict(pd.DataFrame({"arm": ["a"], "year": [2002]}))


def test_a_far_row_gets_a_warning():
    with pytest.warns(pmt.DataWarning, match="age is far outside"):
        analyse(ARMS, "y").predict(pd.DataFrame({"arm": ["a"], "age": [450]}))


def test_pairs_are_those_of_tukeys_test_on_a_poisson_regression():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": rng.choice(list("abcd"), 4000), "x": rng.normal(size=4000)})
    table["y"] = rng.poisson(np.exp(1 + 0.3 * table["x"] + 0.06 * (table["arm"] == "c")))
    pairs, fit = (
        analyse(table, "y").contrasts("arm"),
        smf.poisson("y ~ 0 + arm + x", table).fit(disp=0),
    )
    assert len(pairs) == 6
    for row in pairs.itertuples():
        test = fit.t_test(f"arm[{row.level}] = arm[{row.against}]")
        ends = test.effect[0] + np.array([0, -2.569, 2.569]) * test.sd[0, 0]  # qtukey(.95, 4, Inf)
        np.testing.assert_allclose(np.log([row.rate_ratio, row.lower, row.upper]), ends, atol=0.003)
        assert (row.p_adjusted < 0.05) == (row.lower > 1 or row.upper < 1)
        assert row.p_value <= row.p_adjusted <= 6 * row.p_value


def test_two_levels_are_one_pair_and_a_quantity_has_none():
    answer = analyse(ARMS.query("arm != 'c'").assign(old=lambda d: 1 * (d["age"] > 50)), "y")
    (pair,) = answer.contrasts("arm").itertuples()
    assert (pair.level, pair.against, pair.lower) == ("b", "a", answer.ratios["lower"][0])
    assert answer.contrasts("old")[["level", "against"]].to_numpy().tolist() == [["1", "0"]]
    with pytest.raises(UserError, match="age is no factor"):
        answer.contrasts("age")
    with pytest.raises(UserError, match="Did you mean 'arm'"):
        answer.contrasts("Arms")


def test_a_wide_table_gets_discoveries_and_no_noise_is_called_a_missed_effect():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(160, 100))).add_prefix("x")
    table["y"] = rng.poisson(np.exp(2 + 0.3 * table.iloc[:, :6].sum(axis=1)))
    train, new = table[:80].copy(), table[80:]
    train.loc[:3, "y"] = 900
    answer, true = analyse(train, "y"), {f"x{j}" for j in range(6)}
    assert len(true ^ set(answer.discoveries["variable"])) <= 1 and "rate of 10%" in str(answer)
    assert set(answer.ratios["variable"][answer.ratios["change"] == "hidden"]) <= true
    with pytest.warns(pmt.DataWarning, match="selected from many"):
        mean = pickle.loads(pickle.dumps(answer)).predict(new)["mean"]
    ours, whole = (
        pmt.Poisson().deviance(new["y"], np.log(m)).sum() for m in (mean, new["y"].mean())
    )
    assert answer.explained_deviance == pytest.approx(1 - ours / whole, abs=0.15)
    noise = analyse(new.assign(y=rng.poisson(5, 80)), "y")
    assert noise.discoveries.empty and noise.explained_deviance < 0.05


def test_a_wide_table_predicts_around_a_level_whose_rows_were_all_set_aside():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(120, 40))).add_prefix("x")
    table["y"] = (2 * table["x0"] + rng.logistic(size=120) > 0) * 1
    table["ward"] = rng.choice(["a", "b"], 120)
    table.loc[:1, "ward"], table.loc[:1, "y"] = "c", [30, 3000]
    answer = analyse(table, "y")
    with pytest.warns(pmt.DataWarning) as caught:
        found, alone, others = map(answer.predict, (table, table[:1], table[2:]))
    assert any("cannot tell the means of 2 rows" in str(each.message) for each in caught)
    assert found[:2].isna().all(axis=None) and alone.isna().all(axis=None)
    pd.testing.assert_frame_equal(found[2:], others)
    assert np.corrcoef(others["mean"], table["x0"][2:])[0, 1] > 0.8


def test_a_response_of_0_or_1_has_risk_ratios():
    y = np.concatenate([np.arange(200) < 60, np.arange(200) < 120]) * 1
    table = pd.DataFrame({"arm": np.repeat(["a", "b"], 200), "y": y})
    answer = analyse(table, "y")
    assert "as risk ratios" in str(answer) and "dispersed" not in str(answer)
    limits = stats.contingency.relative_risk(120, 200, 60, 200).confidence_interval()
    assert answer.ratios[["rate_ratio", "lower", "upper"]].iloc[0].tolist() == pytest.approx(
        [2, *limits], rel=0.02
    )
    assert answer.predict(table.tail(1)).iloc[0, [0, 3, 4]].tolist() == pytest.approx([0.6, 0, 1])
