"""Summaries of estimators that break down or fail, and of unusual inputs."""

import itertools
import shutil
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from commands import call
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

import pmt
from pmt.exceptions import UserError
from pmt.reporting.plain_text import latex
from pmt.simulation import Results, RFunction, Study, summarise

NOISE = np.random.default_rng(0).normal(size=200)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def results_of(**estimates):
    frames = (pd.DataFrame({"estimator": k, "estimate": v}) for k, v in estimates.items())
    return Results(pd.concat(frames), truth=0)


class Linear:
    def coefficients(self, p):
        return np.eye(p + 1)[1]

    def sample(self, n, p, rng):
        X = rng.normal(size=(n, p))
        return X, X[:, 0] + rng.normal(size=n)


class Logistic(Linear):
    def sample(self, n, p, rng):
        X = rng.normal(size=(n, p))
        return X, (X[:, 0] > rng.logistic(size=n)).astype(int)


@pytest.mark.parametrize("infinities", [[np.inf] * 60, [-np.inf] * 60, [np.inf, -np.inf] * 30])
def test_an_infinite_estimate_makes_the_mse_infinite_and_counts_in_the_median(infinities):
    broken = np.r_[infinities, 0.1 * NOISE[60:]]
    results = results_of(sound=NOISE, broken=broken)
    row = results.summary().iloc[1]
    assert row["mse"] == row["empirical_se"] == np.inf
    assert row["median_bias"] == pytest.approx(np.median(broken))
    assert row["estimate_reps"] == 200
    assert results.table("mse").to_markdown().endswith("** | inf |\n")
    for plot in ("curves", "lollipop", "nested_loop"):
        assert "infinite" in results.figure("mse", plot=plot).get_suptitle()


@pytest.mark.usefixtures("unrendered")
def test_infinite_slopes_are_a_breakdown_and_no_failure():
    estimators = {
        "rough": lambda X, y: (1.0, np.ones(2)),
        "explodes": lambda X, y: (0.0, np.array([1.0, 0.0]) * (np.inf if y[0] > 0 else 1)),
    }
    study = Study(Linear, {"n": [10, 20], "p": 2}, estimators, reps=20).run(verbose=False)
    assert study.summary()[["mse", "failures"]].to_numpy().tolist() == [[2, 0], [np.inf, 0]] * 2
    assert "rough has the lowest MSE" in study.report().read_text()


def test_a_value_from_part_of_the_fits_is_marked_and_not_best():
    results = results_of(sound=NOISE, picky=np.where(abs(NOISE) < 0.5, NOISE, np.nan))
    sound, picky = results.table("mse").to_markdown().splitlines()[-1].strip("| ").split(" | ")
    assert sound.startswith("**") and picky.endswith(") †") and "*" not in picky
    assert r"$\dagger$" in results.table("mse").to_latex()
    assert "**" in results.table("mse", unconverged="common").to_markdown()
    lines = results.figure("mse").axes[0].lines
    (circled,) = (line.get_ydata() for line in lines if line.get_markersize() == 8)
    assert circled == pytest.approx([results.summary()["mse"][1]])


def test_samples_without_a_truth_stay_out_of_the_empirical_se():
    errors, truth = 0.05 * NOISE[::-1], np.where(NOISE < 0, NOISE, np.nan)
    results = Results(pd.DataFrame({"estimate": NOISE + errors, "truth": truth}))
    assert results.summary()["empirical_se"].item() == pytest.approx(errors[NOISE < 0].std(ddof=1))
    assert results.table("bias").data["bias_reps"].item() == (NOISE < 0).sum()


@pytest.mark.filterwarnings("ignore:After all")
@pytest.mark.parametrize("otherwise", [0.0, 3.0, np.nan])
def test_a_run_does_not_stop_before_a_rare_event(otherwise):
    estimators = {"it": lambda hit: {"estimate": 0, "loss": 70.0 if hit else otherwise}}
    study = Study(lambda rng, p: rng.random() < p, {"p": 1e-9}, estimators, reps=1000)
    assert study.run(mcse={"loss": 0.05}, verbose=False).summary()["reps"].item() == 1000


def z_test_study(estimator, **options):
    def draw(rng, n):
        return 0.5 + rng.normal() / n**0.5, n**-0.5

    return Study(draw, {"n": 14}, {"z": estimator}, truth=0.5, reps=200, **options)


def test_solving_states_the_failures():
    study = z_test_study(lambda d: {"estimate": d[0], "std_error": d[1]} if d[0] > 0.45 else 1 / 0)
    with pytest.warns(UserWarning, match="of 200 fits of z failed"):
        answer = study.solve("n", target=0.8, between=(10, 40))
    assert 70 < answer["failures"].item() < 105


def test_solving_for_a_high_power_admits_what_it_cannot_know():
    """With 200 replications, no count of rejections shows that the power is above 0.99."""
    study = z_test_study(lambda d: {"estimate": d[0], "std_error": d[1]})
    answer = study.solve("n", target=0.99, between=(20, 148), step=4).iloc[0]
    exact = ((stats.norm.ppf(0.975) + stats.norm.ppf(0.99)) / 0.5) ** 2
    assert answer["lower"] < exact < answer["upper"] == np.inf


def test_small_units_are_printed():
    table = results_of(a=1e-7 * NOISE, b=3e-7 * NOISE).table("mse").to_frame()
    shown = [float(text.split()[0]) for text in table.iloc[0]]
    np.testing.assert_allclose(shown, np.array([1e-14, 9e-14]) * np.mean(NOISE**2), rtol=0.01)


def test_the_order_of_the_terms_does_not_matter():
    x = pd.DataFrame({"rep": range(40), "term": "x", "estimate": NOISE[:40], "converged": True})
    z = x.assign(term="z", estimate=x["estimate"].where(x["rep"] > 19), converged=x["rep"] < 35)
    for terms in ([x, z], [z, x]):
        summary = summarise(pd.concat(terms), truth=0, unconverged="common").set_index("term")
        assert summary["estimate_reps"].to_dict() == {"x": 35, "z": 15}
        assert summary["failures"].tolist() == [5, 5]


def test_methods_and_levels_may_be_named_like_missing_values(capsys):
    rows = itertools.product(["None", "NA"], ["null", "N/A"], [0, 1])
    lines = (f"{method},{level},{i}" for i, (method, level, _) in enumerate(rows))
    with open("fits.csv", "w") as file:
        print("estimator,level,estimate", *lines, "NA,N/A,NA", sep="\n", file=file)
    assert call("table", "frame.path=fits.csv", "frame.by=level", "measure=mean", "bold=null") == 0
    output = capsys.readouterr().out
    assert "| None | NA |" in output and all(
        f"{mean}0 (0.50)" in output for mean in (0.5, 2.5, 6.5)
    )


def test_a_classifier_and_its_oracle_on_labels_without_a_family():
    estimators = {"classifier": pmt.RobustClassifier(), "oracle": pmt.MLRegressor(None)}
    estimators["told"] = pmt.MLRegressor(None, family="binomial")
    study = Study(Logistic, {"n": 200, "p": 3}, estimators, oracles=["oracle", "told"], reps=4)
    classifier, oracle, told = study.run(verbose=False).summary()["mse"]
    assert classifier < 0.3 and oracle == pytest.approx(told)
    with pytest.raises(UserError, match="no counts"):
        Study(Linear, {"n": 20, "p": 3}, estimators, oracles="oracle")


def test_what_a_fit_says_of_its_convergence_wins_and_cell_may_default_to_none():
    def estimator(data, cell=None):
        warnings.warn("an inner step", ConvergenceWarning, stacklevel=1)
        return {"estimate": cell["n"], "converged": True}

    rows = Study(lambda rng, n: rng.random(), {"n": 3}, {"it": estimator}, reps=1).run().rows()
    assert rows[["status", "estimate"]].to_numpy().tolist() == [["ok", 3]]
    assert "inner step" in rows["first_warning"].item()


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_same_in_r_where_a_number_keeps_its_name(tmp_path):
    (tmp_path / "own.R").write_text(
        "named <- function(y) coef(lm(y ~ x, list(y = y, x = 1:3)))['x']\n"
        "told <- function(y, cell = NULL) {\n"
        "  warning('did not converge'); list(estimate = cell$n, converged = TRUE) }"
    )
    estimators = {name: RFunction(name, "own.R") for name in ("named", "told")}
    study = Study(lambda rng, n: 2.0 * np.arange(n) + rng.random(), {"n": 3}, estimators, reps=1)
    rows = study.run().rows()
    assert rows["estimate"].tolist() == pytest.approx([2, 3]) and set(rows["status"]) == {"ok"}


def crossed(sizes, share=1.0):
    rng = np.random.default_rng(0)
    cells = pd.DataFrame(itertools.product(*map(range, sizes)), columns=["a", "b", "estimator"])
    cells = cells[rng.random(len(cells)) < share]
    return cells.assign(estimate=cells["a"] % 3 * cells["b"] + rng.normal(size=len(cells)))


@pytest.mark.parametrize("share", [1.0, 0.6])
def test_the_anova_is_that_of_sequential_least_squares(share):
    cells = crossed((4, 7, 3), share)
    table = Results(cells, ["a", "b"], truth=0).anova("mean").set_index("source")
    y, X = cells["estimate"].to_numpy(), np.ones((len(cells), 1))
    rank, left = 1, ((y - y.mean()) ** 2).sum()
    for source in table.index[:-1]:
        X = np.c_[X, pd.get_dummies(cells.groupby(source.split(":")).ngroup())]
        now = np.linalg.matrix_rank(X), ((y - X @ np.linalg.pinv(X, 1e-9) @ y) ** 2).sum()
        expected = [now[0] - rank, left - now[1]]
        assert table.loc[source, ["df", "sum_of_squares"]].tolist() == pytest.approx(expected)
        rank, left = now
    assert len(table) == 7 and table.loc["residual", "df"] == len(y) - rank


@pytest.mark.parametrize("sizes", [(100, 100, 2), (5000, 2, 2)])
def test_the_anova_of_ten_thousand_cells_needs_little_memory(sizes):
    results = Results(crossed(sizes), ["a", "b"], truth=0)
    tracemalloc.start()
    table = results.anova("mean")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6 and table["df"].sum() == 20_000 - 1


FRAME = pd.DataFrame({"estimate": NOISE[:4], "k": [0.3, 0.1 + 0.2] * 2, "text": "a"})


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Results(FRAME, "k"), "print alike"),
        (lambda: Results(FRAME.assign(rep=[0, 1, None, 3])), "Row 2 .* has no rep"),
        (lambda: Results(FRAME.assign(estimator=["a", None] * 2)), "has no estimator"),
        (lambda: Results(FRAME, truth=np.zeros(4)), "must be one number"),
        (lambda: Results(FRAME, truth="text"), "must hold numbers"),
        (lambda: Results(FRAME, truth=lambda: "a"), "must be one number"),
        (lambda: Study(lambda rng: 0, {}, {"it": abs}, truth=[1, 2]), "must be one number"),
        (lambda: Study(lambda rng, k: 0, {"k": "a"}, {"it": abs}, truth="k"), "must be one number"),
        (lambda: Results(FRAME).summary(extra=np.mean), "give each function a name"),
        (lambda: Results(FRAME).figure("mean", labels={"mean": r"$\own$"}), "cannot set"),
    ],
)
def test_bad_input_gets_a_plain_message(attempt, message):
    with pytest.raises(UserError, match=message):
        attempt()


def test_a_studys_levels_that_print_alike_stay_apart():
    study = Study(lambda rng, k: k + rng.random(), {"k": [0.3, 0.1 + 0.2]}, {"it": abs}, reps=2)
    assert len(study.run(verbose=False).table("mean").to_frame()) == 2
    assert len(study.figure("mean").axes[0].lines[0].get_xdata()) == 2


def test_curly_quotes_in_latex():
    assert latex("\u201ca\u201d \u2018b\u2019") == "``a'' `b'"
