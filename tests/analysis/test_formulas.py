"""Formulas: what they fit, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from pmt.analysis import analyse
from pmt.exceptions import UserError

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"arm": RNG.choice(["a", "b"], 300), "sex": RNG.choice(["f", "m"], 300)})
TABLE = TABLE.assign(age=RNG.uniform(20, 80, 300), year=RNG.choice([2001, 2002, 2003], 300))
MEAN = 1 + 0.6 * ((TABLE["arm"] == "b") & (TABLE["sex"] == "m")) + ((TABLE["age"] - 50) / 30) ** 2
TABLE["y"] = RNG.binomial(np.ceil(3 * np.exp(MEAN)).astype(int), 1 / 3)


def test_the_ratios_are_those_of_a_poisson_regression():
    formula = "arm * sex + bs(age, df=4) + C(year)"
    answer = analyse(TABLE.assign(unused=[1, "word", None] * 100), "y", formula=formula)
    expected = smf.poisson(f"y ~ {formula}", TABLE).fit(disp=0).params
    ratios = np.log(answer.ratios.set_index("term")["rate_ratio"])
    assert ratios["year=2003"] == pytest.approx(expected["C(year)[T.2003]"], abs=1e-4)
    in_men = expected["arm[T.b]"] + expected["arm[T.b]:sex[T.m]"]
    assert ratios["arm=b, where sex=m"] == pytest.approx(in_men, abs=1e-4)
    columns = answer.variables.set_index("variable")["columns"].to_dict()
    assert columns == {"arm": 2, "sex": 2, "arm:sex": 1, "age": 4, "year": 2} and answer.is_assured


def test_what_a_formula_lacks_is_in_the_headline_and_is_not_added():
    answer = analyse(TABLE, "y", formula="y ~ arm * sex + age")
    assert "bs(age, df=4)" in str(answer).splitlines()[0] and not answer.additions


@pytest.mark.parametrize(
    ("name", "spelled"),
    [
        ("âge en années", "`âge en années`"),
        ("âge en années", "âge en années"),
        ("âge", "a\N{COMBINING CIRCUMFLEX ACCENT}ge"),
        ("df", "df"),
        ("log", "log"),
        ("a+b", "Q('a+b')"),
        ("exit(1)", "`exit(1)`"),
        ("{1/0}", "`{1/0}`"),
    ],
)
def test_any_name_is_only_a_name(name, spelled):
    answer = analyse(
        TABLE.rename(columns={"age": name}), "y", formula=f"arm * sex + bs({spelled}, df=4)"
    )
    assert answer.variables.set_index("variable")["verdict"][name] == "matters"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("arm + agee", "Did you mean 'age'"),
        ("arm + open('x')", "Unknown function"),
        ("I(__import__('os').getcwd())+arm", "more than arithmetic"),
        ("arm + (1 | sex)", "data.groups"),
        ("arm + y", "cannot explain itself"),
        ("sex ~ arm", "explains sex"),
        ("0 + arm", "intercept"),
        ("log(year - 2001)", "not a finite number"),
        ("arm +", "cannot be used"),
        ("C(year, levels=[2002, 2001])", "levels of year lack 2003"),
        ("C(arm, levels=['b'])", "levels of arm lack a"),
        ("C(arm, levels=['z', 'a', 'b'])", "Unknown reference level"),
        ("arm + I(age^2)", r"no power. Write I\(age ?\*\* ?2\)"),
        ("arm + age^2", r"as I\(age \*\* 2\)"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(UserError, match=message):
        analyse(TABLE, "y", formula=formula)


def test_listed_levels_set_the_reference():
    plain = analyse(TABLE, "y", formula="(arm + sex)^2 + C(year) + I(age ** 2)")
    formula = "C(arm, levels=['b', 'a']) * sex + C(year, levels=[2003, 2001, 2002]) + I(age ** 2)"
    listed = analyse(TABLE, "y", formula=formula)
    pd.testing.assert_frame_equal(listed.variables, plain.variables, rtol=1e-4)
    before, after = (answer.ratios.set_index("term") for answer in (plain, listed))
    assert after["contrast"]["year=2001"] == "against 2003"
    for old, new in (("year=2003", "year=2001"), ("arm=b", "arm=a")):
        assert after["rate_ratio"][new] == pytest.approx(1 / before["rate_ratio"][old])
