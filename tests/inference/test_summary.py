"""The errors of `summary()`, against R and against simulation."""

import pickle

import cases
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from r import from_r

import pmt

ESTIMATORS = [pmt.RobustCountRegressor, pmt.MLRegressor, pmt.MTRegressor]


def grouped(seed=0, count=24, sd=0.4):
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(count), rng.integers(4, 20, count))
    X = pd.DataFrame({"arm": site % 2 * 1.0, "x": rng.normal(size=len(site))})
    X["x"] += rng.normal(size=count)[site] / 2
    return X, rng.poisson(np.exp(1.5 + 0.3 * X["x"] + rng.normal(0, sd, count)[site])), site


DESIGNS = {  # the groups' sizes, and the slope
    "unequal": ([4, 19, 7, 12, 9, 15] * 4, 0.3),
    "two large": ([100, 100] + [5] * 10, 0.3),
    "steep": ([15] * 8, 1.2),
    "pairs": ([2] * 150, 0.5),
    "one large": ([200] + [10] * 9, 0.6),
}


@pytest.mark.filterwarnings("ignore:A few of the")
@pytest.mark.parametrize("design", DESIGNS)
def test_cluster_robust_errors_are_those_of_clubsandwich(design):
    """They are its CR2 for the weighted regression of a fit's last step, and near its own."""
    (sizes, slope), rng = DESIGNS[design], np.random.default_rng(0)
    site = np.repeat(np.arange(len(sizes)), sizes)
    X = pd.DataFrame({"arm": site % 2 * 1.0, "x": rng.normal(size=len(site))})
    X["x"] += rng.normal(size=len(sizes))[site] / 2
    y = rng.poisson(np.exp(1.5 + slope * X["x"] + rng.normal(0, 0.4, len(sizes))[site]))
    code = """m <- glm(y ~ arm + x, poisson, d, control = list(epsilon = 1e-12))
    last <- lm(resid(m, "pearson") ~ 0 + I(model.matrix(m) * sqrt(fitted(m))))
    tests <- lapply(list(last, m), coef_test, "CR2", cluster = d$site)
    c(coef(m), sapply(tests, function(test) c(test$SE, test$df_Satt)))"""
    numbers = from_r("clubSandwich", code, X.assign(y=y, site=site)).reshape(5, -1)
    beta, last_step, of_glm = numbers[0], numbers[1:3].T, numbers[3:].T
    ours = pmt.MLRegressor(None, tol=1e-10).fit(X, y, groups=site).summary()
    np.testing.assert_allclose(ours["coef"], beta, rtol=1e-5)
    np.testing.assert_allclose(ours[["std_error", "df"]], last_step, rtol=5e-3)
    np.testing.assert_allclose(ours[["std_error", "df"]], of_glm, rtol=0.2)
    if design == "unequal":
        robust = pmt.RobustCountRegressor(None, family="poisson").fit(X, y, groups=site)
        np.testing.assert_allclose(robust.summary()[["std_error", "df"]], of_glm, rtol=0.03)


def test_a_few_groups_that_hold_most_rows_get_a_warning():
    X, y, site = grouped()
    model = pmt.MLRegressor(None).fit(X, y, groups=np.where(site < 18, site % 2, site))
    with pytest.warns(pmt.DataWarning, match="hold most of the rows"):
        model.summary()


def test_cluster_robust_errors_by_brute_force():
    X, y, site = grouped(1)
    model = pmt.MLRegressor(None, tol=1e-10).fit(X, y, groups=[f"site {k}" for k in site])
    mu = model.predict(X)
    Z, r = sm.add_constant(X).to_numpy() * np.sqrt(mu)[:, None], (y - mu) / np.sqrt(mu)
    bread, scores = np.linalg.inv(Z.T @ Z), []
    for own in (site == k for k in set(site)):
        sizes, axes = np.linalg.eigh(np.eye(own.sum()) - Z[own] @ bread @ Z[own].T)
        scores.append(bread @ Z[own].T @ (axes / np.sqrt(sizes)) @ axes.T @ r[own])
    np.testing.assert_allclose(model.covariance(), np.transpose(scores) @ scores, rtol=1e-4)


@pytest.mark.parametrize("roles", ["", "groups", "time", "groups time"])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_frequencies_are_copies_of_rows(kind, roles):
    for seed in range(2, 6):
        X, y, site = grouped(seed, sd=0.1)
        y[::30] = 3 * y[::30] + 10
        units = {"groups": site, "time": np.arange(len(y)) // 2}
        units = {role: units[role] for role in roles.split()}
        rows = np.repeat(np.arange(len(y)), counts := np.resize([1, 3, 0, 2], len(y)))
        rows = np.random.default_rng(seed).permutation(rows)
        short = kind(None).fit(X, y, counts, **units)
        long = kind(None).fit(X.iloc[rows], y[rows], **{k: v[rows] for k, v in units.items()})
        pd.testing.assert_frame_equal(short.summary(), long.summary(), rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_survey_weights_have_no_scale_and_widen_the_errors(kind):
    X, y, _ = grouped(3, sd=0)
    weights = np.random.default_rng(0).lognormal(size=len(y))
    one, other = (kind(None).fit(X, y, survey_weight=k * weights).summary() for k in (1, 500))
    pd.testing.assert_frame_equal(one, other, rtol=1e-4)
    pd.testing.assert_frame_equal(one, kind(None).fit(X, y, weights).summary(), rtol=1e-4)
    assert (one["std_error"] > 1.2 * kind(None).fit(X, y).summary()["std_error"]).all()


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_too_few_groups_give_no_errors_and_say_so(kind):
    X, y, site = grouped(count=4, sd=0)
    model = kind(None).fit(X, y, groups=site)
    with pytest.warns(pmt.DataWarning, match="4 groups, too few"):
        assert model.summary()[["std_error", "p_value"]].isna().all(axis=None)


def test_a_column_that_marks_one_group_has_no_error():
    X, y, site = grouped()
    model = pmt.MLRegressor(None).fit(X.assign(one=1.0 * (site == 3)), y, groups=site)
    with pytest.warns(pmt.DataWarning, match="marks one group"):
        assert model.summary()["std_error"].isna().tolist() == [False, False, False, True]


def test_a_group_that_differs_is_no_outlier_but_a_wild_row_in_it_is():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(15), 20)
    X, y = rng.normal(size=(300, 2)), rng.poisson(np.where(site == 4, 40, 6))
    y[[3, 85]] = 90, 9999
    assert len(pmt.RobustCountRegressor(None).fit(X, y).set_aside_) > 15
    model = pmt.RobustCountRegressor(None).fit(X, y, groups=site)
    assert model.set_aside_.index.tolist() == [3, 85]
    assert model.predict(X).mean() == pytest.approx(np.delete(y, [3, 85]).mean(), rel=0.02)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).summary(), model.summary())


def test_a_missing_interaction_is_named_in_groups_too():
    table = cases.one_cell()
    with pytest.warns(pmt.DataWarning, match="a pattern"):
        pmt.RobustCountRegressor(None).fit(
            table.drop(columns="y"), table["y"], groups=table.index % 20
        )


def test_time_may_be_numbers_or_dates_in_any_order():
    rng = np.random.default_rng(0)
    slow = np.convolve(rng.normal(size=229), np.ones(30), "valid") / 12
    X, y = np.sin(np.arange(200) / 20)[:, None], rng.poisson(np.exp(2 + slow))
    days, order = pd.date_range("2020-01-01", periods=200), rng.permutation(200)
    alone, *found = (
        pmt.MLRegressor(None).fit(X[rows], y[rows], time=time).summary()["std_error"].iloc[1]
        for rows, time in [
            (order, None),
            (np.arange(200), np.arange(200)),
            (order, days[order]),
            (order, days[order].astype(str)),
        ]
    )
    assert found == pytest.approx([found[0]] * 3, rel=1e-4) and found[0] > 2 * alone


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [1, 2]}, "groups has shape"),
        ({"groups": [None] * 30}, "groups is missing"),
        ({"time": ["soon"] * 30}, "numbers, or dates"),
        ({"survey_weight": [-1] * 30}, "must not be negative"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        pmt.RobustCountRegressor().fit(np.arange(30.0)[:, None], np.arange(30) % 5, **options)


@pytest.mark.filterwarnings("ignore::pmt.DataWarning")
def test_intervals_hold_in_small_samples_with_outliers():
    """The sandwich with z covers 82% here."""
    covered = []
    for rng in map(np.random.default_rng, range(60)):
        X = rng.normal(size=(40, 8))
        y = rng.poisson(rng.gamma(3, np.exp(1.6 + 0.4 * X[:, 0]) / 3))
        y[:2] = 300
        table, truth = pmt.RobustCountRegressor(None).fit(X, y).summary(), [1.6, 0.4, *[0] * 7]
        covered += list((table["ci_lower"] < truth) & (truth < table["ci_upper"]))
    assert 0.925 < np.mean(covered) < 0.985


@pytest.mark.filterwarnings("ignore::pmt.DataWarning")
@pytest.mark.parametrize("has_groups", [False, True])
def test_zeros_that_are_errors_take_no_part_in_the_errors(has_groups):
    X, y, site = grouped(sd=0)
    y, is_lost, groups = 3 * y + 1, np.arange(len(y)) % 4 == 0, site if has_groups else None
    found = pmt.RobustCountRegressor(None, zeros="errors").fit(X, y * ~is_lost, groups=groups)
    rest = pmt.RobustCountRegressor(None).fit(
        X[~is_lost], y[~is_lost], groups=site[~is_lost] if has_groups else None
    )
    np.testing.assert_allclose(found.summary()["std_error"], rest.summary()["std_error"], rtol=0.05)


def test_errors_of_independent_rows_beside_those_of_rs_sandwich():
    """R's bread is the expected information, which is the observed one for Poisson counts."""
    X, y, _ = grouped(sd=0.6)
    code = """fits <- list(glm(y ~ ., poisson, d), glm(y ~ ., MASS::negative.binomial(3), d))
    sapply(fits, function(fit) sqrt(diag(sandwich(fit))))"""
    poisson, negative_binomial = from_r("sandwich", code, X.assign(y=y)).reshape(2, -1)
    for family, expected, tolerance in [
        ("poisson", poisson, 1e-3),
        (pmt.NegativeBinomial(3), negative_binomial, 0.06),
    ]:
        ours = pmt.MLRegressor(None, family=family).fit(X, y).summary()["std_error"]
        np.testing.assert_allclose(ours, expected, rtol=tolerance)


@pytest.mark.parametrize(
    ("model", "has_groups", "method"),
    [
        (pmt.MTRegressor(penalty=None), False, "large-sample sandwich"),
        (pmt.MTRegressor(penalty=None), True, "small-sample sandwich"),
        (pmt.RobustRegressor(penalty=None, family="gamma"), False, "mixture sandwich"),
        (pmt.RobustRegressor(penalty=None, family="gamma"), True, "small-sample sandwich"),
        (pmt.RobustCountRegressor(penalty=None), False, "quasi-likelihood refit"),
        (pmt.RobustCountRegressor(penalty=None), True, "quasi-likelihood refit"),
    ],
)
def test_the_table_names_the_method_of_its_errors(model, has_groups, method):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 2))
    y = rng.poisson(np.exp(3 + 0.3 * X[:, 0]))
    table = model.fit(X, y, groups=np.arange(120) // 6 if has_groups else None).summary()
    assert table.attrs["variance"] == method
    assert ("df" in table) == (method != "large-sample sandwich")
