"""Data frames as people have them."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from samples import coefficients
from sklearn.model_selection import cross_val_score

import pmt

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "region": pd.Categorical(np.repeat([1, 2, 3], 100), categories=[3, 1, 2, 9]),
        "ward": RNG.choice(["north", "south", "east"], 300),
        "insured": RNG.random(300) < 0.5,
        "age": RNG.normal(size=300),
    }
)
Y = RNG.poisson(np.repeat([7, 20, 7], 100) * np.exp(0.3 * FRAME["age"] + 0.4 * FRAME["insured"]))
TERMS = ["region=1", "region=2", "ward=north", "ward=south", "insured", "age"]


def test_coding_matches_a_formula():
    data = FRAME.assign(y=Y, region=FRAME["region"].cat.remove_unused_categories())
    expected = smf.glm(
        "y ~ region + ward + insured + age", data, family=sm.families.Poisson()
    ).fit()
    model = pickle.loads(pickle.dumps(pmt.MLRegressor(None).fit(FRAME, Y)))
    np.testing.assert_allclose(coefficients(model), expected.params, atol=1e-6)
    assert list(model.summary().index) == ["intercept", *TERMS]
    assert list(model.feature_names_in_) == list(FRAME) and model.n_features_in_ == 4
    np.testing.assert_allclose(model.predict(FRAME[150:152]), expected.mu[150:152], rtol=1e-5)


@pytest.mark.parametrize("text", [pl.String, pl.Categorical])
def test_polars_gives_the_same_fit(text):
    frame = pl.DataFrame({name: column.tolist() for name, column in FRAME.items()}).with_columns(
        pl.col("region").cast(pl.String).cast(pl.Enum(["3", "1", "2"])), pl.col("ward").cast(text)
    )
    model, expected = pmt.MTRegressor().fit(frame, Y), pmt.MTRegressor().fit(FRAME, Y)
    assert list(model.term_names_) == TERMS
    np.testing.assert_allclose(model.predict(frame), expected.predict(FRAME))


@pytest.mark.parametrize("factors", [[1, 0, 1, 1], [1, 1, 0, 0, 1, 1]])
def test_a_penalty_factor_is_for_a_column_or_a_term(factors):
    model = pmt.MTRegressor(alpha=50, penalty_factor=factors).fit(FRAME, Y)
    assert list(model.summary().index[1:]) == ["ward=north", "ward=south"]


def test_an_unseen_level_is_named():
    with pytest.raises(ValueError, match="'ward' has the level 'west', which the fit did not see"):
        pmt.MTRegressor().fit(FRAME, Y).predict(FRAME.assign(ward="west"))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (pd.date_range("2020", periods=300), "dates"),
        (pd.date_range("2020", periods=300, tz="UTC"), "dates"),
        (pd.to_timedelta(np.arange(300), "D"), "dates"),
        ([datetime.date(2020, 1, 1)] * 300, "dates"),
        (["a", None, "b"] * 100, "100 of 300 rows"),
    ],
)
def test_a_column_is_refused_by_name(values, cause):
    with pytest.raises(ValueError, match=f"'extra'.*{cause}"):
        pmt.MTRegressor().fit(FRAME.assign(extra=values), Y)


def test_polars_dates_are_refused_by_name():
    with pytest.raises(ValueError, match=r"'day'.*dates"):
        pmt.MTRegressor().fit(pl.DataFrame({"day": [datetime.date(2020, 1, 1)] * 300}), Y)


@pytest.mark.parametrize(
    ("values", "doubt", "terms"),
    [
        (FRAME["age"].astype(str), "a quantity", 1),
        (["01", "02", "03"] * 100, "categories", 2),
        ([f"P{i}" for i in range(300)], "identifier", 299),
        (["unknown", *map(str, range(9))] * 30, "not 'unknown'", 9),
    ],
)
def test_doubtful_text_is_pointed_out(values, doubt, terms):
    with pytest.warns(pmt.DataWarning, match=doubt):
        model = pmt.MLRegressor().fit(FRAME.assign(extra=values), Y)
    assert len(model.coef_) == len(TERMS) + terms


def test_frames_pass_through_cross_validation():
    shuffled = np.random.default_rng(1).permutation(300)
    scores = cross_val_score(pmt.MTRegressor(), FRAME.iloc[shuffled], Y[shuffled], cv=3)
    assert scores.min() > 0.7


@pytest.mark.parametrize("levels", [["low", "mid", "high"], [30, 10, 20]])
def test_an_arrow_dictionary_is_a_factor_in_its_own_order(levels):
    table = pa.table({"grade": pa.DictionaryArray.from_arrays(np.arange(60) % 3, levels)})
    y = np.random.default_rng(0).poisson(np.resize([3, 20, 6], 60))
    for frame in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        model = pmt.MLRegressor(None).fit(frame, y)
        assert model.term_names_.tolist() == [f"grade={level}" for level in levels[1:]]
        np.testing.assert_allclose(model.predict(frame)[:3], y.reshape(-1, 3).mean(axis=0), 1e-5)
