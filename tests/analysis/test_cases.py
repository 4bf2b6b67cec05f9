"""`analyse` on tables whose right answer is known."""

import os
import re
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings, strategies as st

from experiments.beyond.calibration import tables
from pmt.analysis import analyse
from pmt.exceptions import UserError
from pmt.simulation import Study


def verdicts(answer):
    return dict(zip(answer.variables["variable"], answer.variables["verdict"], strict=True))


def ratio(answer, term):
    return answer.ratios.set_index("term").loc[term, ["rate_ratio", "lower", "upper"]].tolist()


def real(name):
    if not (path := Path(os.environ.get("COUNTS", "none")) / f"{name}.csv").exists():
        pytest.skip("needs the real count tables")
    return path


@pytest.mark.parametrize(
    ("case", "matter", "ratios", "words"),
    [
        ("zeros_by_arm", "arm", {"arm=treated": 0.48}, "extra zeros"),
        ("one_cell", "drug smoker drug:smoker", {"drug=True, where smoker=True": 6}, "depends on"),
        ("crossover", "drug sex drug:sex", {"drug=yes, where sex=f": 1 / 3}, "depends on sex"),
        ("daily_cycle", "hour", {"hour=1": 0.095}, "hour is curved"),
        ("arm_within_clinics", "", {"arm=treated": 1.4}, "12 groups, by clinic"),
        ("policy_on_a_trend", "date", {"date": np.exp(-0.096), "policy": 0.95}, "as the time"),
        ("reference_without_events", "arm", {"arm=C, against B": 3.7}, "at least"),
        ("tiny_reference", "country", {"country=D, against B": 1.9}, "4 levels"),
        ("frequency_table", "arm", {"arm=treated": 2}, "freq is taken to count"),
        ("without_zeros", "arm", {"arm=treated": 1.4}, "^Caution: There are no zeros"),
        ("underdispersed", "", {"habitat=wood": 1}, "underdispersed.*0.2 times"),
    ],
)
def test_the_right_answer(case, matter, ratios, words):
    answer = analyse(getattr(cases, case)(), "y")
    assert {k for k, v in verdicts(answer).items() if v == "matters"} == set(matter.split())
    assert {k: ratio(answer, k)[0] for k in ratios} == pytest.approx(ratios, rel=0.06)
    assert re.search(words, str(answer)) and answer.set_aside.empty
    assert answer.is_assured == (case != "without_zeros") and not re.search(r"\de-\d", str(answer))


def test_real_tables():
    van = analyse(real("Seatbelts"), "VanKilled")
    assert ratio(van, "law") == pytest.approx([0.78, 0.63, 0.97], abs=0.015)
    salamanders = analyse(real("Salamanders"), "count")
    assert verdicts(salamanders)["mined"] == "matters" and "23 groups" in str(salamanders)
    assert ratio(salamanders, "mined=yes")[0] == pytest.approx(0.10, abs=0.02)
    ticks = analyse(real("grouseticks"), "TICKS", drop="cHEIGHT")
    assert ratio(ticks, "YEAR=96")[1] > 1 > ratio(ticks, "YEAR=97")[2]


def mixed(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n := rng.choice([30, 120]), 3)), columns=list("abc"))
    table["kind"] = rng.choice(list("pqrs"), n, p=[0.05, 0.15, 0.3, 0.5])
    mean = np.exp(1 + 0.3 * table["a"] + 0.3 * table["b"] ** 2) * (table["kind"] != "q")
    return table.assign(y=np.where(rng.random(n) < 0.04, 200, rng.poisson(mean)))


@settings(max_examples=8, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(st.integers(0, 999), st.permutations(["a", "b", "c", "kind", "y"]), st.permutations("pqrs"))
def test_no_verdict_depends_on_the_reference_or_on_the_order_of_columns(seed, columns, levels):
    table = mixed(seed)
    other = table[columns].assign(kind=pd.Categorical(table["kind"], levels))
    first, second = analyse(table, "y"), analyse(other, "y")
    pd.testing.assert_frame_equal(first.variables, second.variables)
    known = first.ratios.dropna(subset="p_value")
    known = known[(known["p_value"] - 0.05).abs() > 1e-3]
    assert (((known["lower"] > 1) | (known["upper"] < 1)) == (known["p_value"] < 0.05)).all()


def test_frequencies_give_the_answer_of_the_expanded_table():
    short = cases.frequency_table().rename(columns={"freq": "how many"})
    long = short.loc[short.index.repeat(short["how many"])].drop(columns="how many")
    found, expected = (
        analyse(short, "y", frequency="how many"),
        analyse(long.sample(frac=1, random_state=0), "y"),
    )
    pd.testing.assert_frame_equal(found.ratios, expected.ratios, rtol=1e-3)
    with pytest.raises(UserError, match=r"whole numbers.*data\.weights"):
        analyse(short.assign(w=1.5), "y", frequency="w")


def test_sampling_weights_undo_the_sampling_and_have_no_scale():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": rng.choice(["a", "b"], 6000), "y": rng.poisson(3, 6000)})
    table["w"] = np.where((table["arm"] == "b") & (table["y"] < 3), 10.0, 2.0)
    table = table[rng.random(6000) < 1 / table["w"]]
    assert verdicts(analyse(table, "y", drop="w")) == {"arm": "matters"}
    first, second = (analyse(table.assign(w=k * table["w"]), "y", weights="w") for k in (1, 77))
    assert ratio(first, "arm=b") == pytest.approx(ratio(second, "arm=b"))
    assert ratio(first, "arm=b")[1] < 1 < ratio(first, "arm=b")[2]


def test_too_few_groups_claim_nothing():
    table = cases.arm_within_clinics().query("clinic < 'K04'")
    named, found = analyse(table, "y", groups="clinic"), analyse(table, "y")
    assert verdicts(named)["arm"] == verdicts(found)["arm"] == "not estimable"
    assert str(named).startswith("Caution: clinic gives too few groups") and not named.is_assured
    assert "arm is constant within clinic" in str(found)


@pytest.mark.parametrize(
    ("kind", "change", "words"),
    [
        ("40_groups", {"site": "clinic"}, "40 groups, by clinic"),
        ("40_groups", {"site": "nest"}, "^Caution: Rows with the same nest.*data.groups=nest"),
        ("series", {"day": "index"}, "^Caution: Neighbouring rows.*data.time"),
        ("series", {}, "day is taken as the time"),
    ],
)
def test_dependence_that_nobody_declared_is_found(kind, change, words):
    table = tables.draw(np.random.default_rng(0), kind, 0).frame
    table = table.drop(columns=["null1", "null2"]).rename(columns=change)
    assert re.search(words, str(analyse(table, "y")))


def test_a_column_that_goes_with_a_square_is_not_credited_with_it():
    found = []
    for rng in map(np.random.default_rng, range(15)):
        x = rng.normal(size=300)
        table = pd.DataFrame({"x": x, "z": x**2 + 0.2 * rng.normal(size=300)})
        found.append(
            verdicts(analyse(table.assign(y=rng.poisson(np.exp(2 - 0.3 * x**2))), "y"))["z"]
        )
    assert found.count("matters") <= 2


def test_outliers_at_one_end_of_a_column_are_no_curve():
    table = pd.DataFrame(
        {"a": np.linspace(-2, 2, 300), "y": np.random.default_rng(0).poisson(5, 300)}
    )
    table.loc[240::3, "y"] = 80
    answer = analyse(table, "y")
    assert not answer.additions and verdicts(answer)["a"] != "matters"
    assert (answer.set_aside["count"] == 80).all() and "share a pattern" in answer.cautions[0]


def test_with_more_columns_than_rows_every_column_is_tested_and_counted():
    table = tables.draw(np.random.default_rng(0), "70x90", 0.05)
    answer = analyse(table.frame, "y")
    assert answer.variables["p_value"].count() == len(answer.ratios.dropna(subset="lower")) == 90
    first = answer.variables.iloc[0]
    assert (
        first["variable"] in ("strong", "moderate") and first["p_adjusted"] == 90 * first["p_value"]
    )


def test_one_event_gives_no_claim():
    answer = analyse(pd.DataFrame({"x": np.arange(300) / 7, "y": 1 * (np.arange(300) == 99)}), "y")
    assert verdicts(answer) == {"x": "no clear effect"} and not answer.is_assured


def test_dates_as_a_quantity():
    answer = analyse(cases.policy_on_a_trend(), "y", numeric="date")
    assert ratio(answer, "date")[0] == pytest.approx(np.exp(-0.096), rel=0.02)


@pytest.mark.parametrize(("size", "is_said"), [(0.25, True), (1, False)])
def test_an_answer_says_when_the_tail_could_hide_outliers(size, is_said):
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(size, size / (size + 5), 600)
    answer = analyse(pd.DataFrame({"y": y, "x": rng.normal(size=600)}), "y")
    assert any("cannot be told from their tail" in line for line in answer.cautions) == is_said


def rows_of(table):
    return len(table.frame)


def test_a_limit_is_found_where_the_few_events_are_separated(tmp_path):
    """A start along the curvature of this table's fit has means beyond e^10000."""
    grid = {"kind": ["rare_events"], "outliers": [tables.OUTLIERS]}
    options = {"reps": 436, "seed": 20261224, "name": "calibration_rare_events", "out": tmp_path}
    study = Study(tables.draw, grid, {"rows": rows_of}, **options).run(verbose=False)
    answer = analyse(study.replay(435, estimator="rows").data.frame, "y")
    estimate, lower, upper = ratio(answer, "moderate")
    assert 0 < lower < 1 and estimate == upper == np.inf and not answer.is_assured
