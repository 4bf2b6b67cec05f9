"""Record what a release leaves with its users. Run it with that release installed:

    python tests/released/record.py tests/released/COMMIT

The folders that it wrote for earlier releases must never change.
"""

import itertools
import json
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pmt
import pmt.analysis
import pmt.simulation
from experiments import catalogue, cli, manual
from experiments.case_study.dispersion import NegativeBinomialMT

FAMILIES = [
    pmt.Poisson(),
    pmt.Binomial(12),
    pmt.NegativeBinomial(3),
    pmt.Gamma(4),
    pmt.Gaussian(0.5),
]
RUNS = [
    ["--config-dir", "mine", "setting=[sparse,doubled]", "reps=3"],
    ["setting=[AVY,AMR]", "n=50", "p=10", "epsilon=[0,0.1]", "y0=100", "reps=2"],
    ["--config-name", "theory", "setting=breakdown_low", "epsilon=0.1", "y0=400", "reps=2"],
    ["--config-dir", "mine", "setting=trial", "reps=3"],
]
FLAGS = (
    "--response y --exposure time --drop c --categorical ward --numeric a --na -99 --not-na NA "
    "--case keep --ragged false --encoding utf-8 --delimiter comma --decimal point --sheet null "
    "--calibrate true --standardize robust --compare true --overwrite false --splits 2 --seed 1 "
    "--test-share 0.3 --bootstrap 1000 --bootstrap-seeds 2 --n-jobs 1 --out answer"
)


def models():
    for kind in (pmt.MTRegressor, pmt.MLRegressor, pmt.LSTRegressor):
        yield from (kind(family=family) for family in FAMILIES)
    for penalty in ("ridge", "elasticnet", "scad", "mcp", "bridge", "sign", None):
        yield pmt.MTRegressor(penalty, family=pmt.Poisson())
    yield pmt.MTRegressor(relax=True, rho="smooth")
    yield pmt.MTRegressor(criterion="cv1se", cv=3)
    yield pmt.RQLRegressor()
    yield NegativeBinomialMT()


def fitted_cases():
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(64, 3)), rng.uniform(0, 0.3, 64)
    for number, model in enumerate(models()):
        family = pmt.Poisson() if model.family in ("poisson", "auto") else model.family
        y = family.sample(1 + 0.6 * X[:, 0] + offset, rng).astype(float)
        rows = pd.DataFrame(X, columns=list("abc")) if number % 2 else X
        model.fit(rows, y, offset=offset)
        yield {
            "model": model,
            "y": y,
            "predict": model.predict(rows, offset),
            "summary": model.summary().to_dict("split"),
            "score": model.score(rows, y, offset=offset),
            "bounds": model.outlier_bounds(rows, offset, n_bootstrap=500),
            "X": X,
            "offset": offset,
        }


def robust_count_cases():
    rng = np.random.default_rng(1)
    for size, form in itertools.product((None, 3), ("array", "frame", "sparse")):
        X, offset = rng.normal(size=(120, 4)), rng.uniform(0, 0.5, 120)
        ward = rng.choice(list("CAB"), 120)
        mean = np.exp(2 + 0.5 * X[:, 0] + 0.8 * (ward == "B") + offset)
        y = rng.poisson(mean * (rng.gamma(size, 1 / size, 120) if size else 1)).astype(float)
        y[:4] = 2000
        columns = dict(zip("abcd", X.T.tolist(), strict=True)) | {"ward": ward.tolist()}
        rows = in_form(columns, form)
        model = pmt.RobustCountRegressor().fit(rows, y, offset=offset)
        yield {
            "model": model,
            "columns": columns,
            "form": form,
            "y": y,
            "offset": offset,
            "family": repr(model.family_),
            "predict": model.predict(rows, offset),
            "score": model.score(rows, y, offset=offset),
            "summary": model.summary(rate_ratios=True).to_dict("split"),
            "set_aside": model.set_aside_.to_dict("split"),
            "attributes": fitted_attributes(model),
        }


def fitted_attributes(model):
    return [name for name in dir(model) if re.fullmatch("[a-z].*_", name)]


def structured_cases():
    """Fits with a zero part, a lasso share, groups, time or sampling weights."""
    rng = np.random.default_rng(2)
    X, groups, time = rng.normal(size=(300, 4)), np.arange(300) // 15, np.arange(300.0)
    y = rng.poisson(np.exp(2 + 0.5 * X[:, 0] + rng.normal(0, 0.2, 20)[groups])).astype(float)
    with_zeros = y * (rng.random(300) < 1 / (1 + np.exp(1.5 * X[:, 1] - 1)))
    wide = rng.normal(size=(120, 30))
    weak = rng.poisson(np.exp(1 + 0.07 * wide.sum(axis=1))).astype(float)
    y[:4] = 2000
    fits = [(pmt.RobustCountRegressor(), X, with_zeros, {})]
    fits += [(pmt.RobustCountRegressor(), wide, weak, {})]
    for units in ({"groups": groups}, {"time": time}, {"survey_weight": 1.0 + groups % 3}):
        fits += [(kind(None), X, y, units) for kind in (pmt.RobustCountRegressor, pmt.MTRegressor)]
    fits += [(kind(), X, y, {"groups": groups}) for kind in (pmt.MLRegressor, pmt.RQLRegressor)]
    fits += [(pmt.LSTRegressor(), X, y, {"time": time})]
    for model, rows, response, units in fits:
        model.fit(rows, response, **units)
        yield {
            "model": model,
            "X": rows,
            "y": response,
            "units": units,
            "answers": answers_of(model, rows, response),
            "attributes": fitted_attributes(model),
        }


def answers_of(model, X, y):
    found = {
        "predict": model.predict(X),
        "summary": model.summary().to_numpy(float),
        "covariance": model.covariance().to_numpy(),
        "bounds": np.array(model.outlier_bounds(X, n_bootstrap=500)),
        "score": model.score(X, y),
    }
    if hasattr(model, "extra_zero_chance"):
        found["extra_zero_chance"] = model.extra_zero_chance(X)
        found["set_aside"] = model.set_aside_.index.to_numpy()
    return found


def averaged_cases():
    """The averaged model in every family, with a factor, outliers and a wild cell."""
    rng = np.random.default_rng(3)
    X = pd.DataFrame(rng.normal(size=(150, 8))).add_prefix("x")
    X["ward"] = rng.choice(list("ABC"), 150)
    eta = (1 + X["x0"] + 0.2 * X["x1"] - 0.7 * (X["ward"] == "B")).to_numpy()
    X.loc[9, "x5"], wrong = 60.0, 500 * (np.arange(150) < 5)
    fits = [
        (pmt.RobustCountRegressor(), rng.poisson(np.exp(eta)) + wrong),
        (pmt.RobustRegressor(), rng.normal(eta) + wrong),
        (pmt.RobustRegressor(family="gamma"), np.exp(eta) * rng.gamma(4, 1 / 4, 150) + wrong),
        (pmt.RobustRegressor(family=pmt.Binomial(9)), pmt.Binomial(9).sample(eta, rng)),
        (pmt.RobustClassifier(), np.where(eta + rng.logistic(size=150) > 1, "ill", "well")),
    ]
    for model, y in fits:
        model.fit(X, y)
        yield {
            "model": model,
            "columns": X.to_dict("list"),
            "y": y,
            "answers": averaged_answers(model, X),
            "attributes": fitted_attributes(model),
        }


def averaged_answers(model, X):
    tables = {
        "predict": pd.DataFrame(model.predict(X)),
        "interval": model.predict_interval(X),
        "summary": model.summary(),
        "inclusion": pd.DataFrame(model.inclusion_),
        "discoveries": pd.DataFrame(model.discoveries()),
        "set_aside": model.set_aside_,
        "wild_cells": model.wild_cells_,
    }
    return {name: table.to_dict("split") for name, table in tables.items()}


def answer_cases():
    """Answers to a plain table, to one with groups and a formula, and to a wide one."""
    rng = np.random.default_rng(4)
    table = pd.DataFrame(rng.normal(size=(120, 40)).round(2)).add_prefix("x")
    table = table.assign(arm=rng.choice(list("abc"), 120), clinic=np.arange(120) // 10)
    table["y"] = rng.poisson(np.exp(2 + 0.5 * table["x0"] + 0.4 * (table["arm"] == "b")))
    table.loc[3, "y"] = 900
    for rows, options in (
        (table[["y", "arm", "x0", "x1"]], {}),
        (
            table[["y", "arm", "x0", "clinic"]],
            {"groups": "clinic", "formula": "arm + bs(x0, df=4)"},
        ),
        (table.drop(columns="clinic"), {}),
    ):
        answer, new = pmt.analysis.analyse(rows, "y", **options), rows.head(10)
        yield {"answer": answer, "new": new.to_dict("list"), "tables": tables_of(answer, new)}


def tables_of(answer, new):
    tables = {k: getattr(answer, k) for k in ("variables", "ratios", "set_aside", "discoveries")}
    tables |= {"predict": answer.predict(new), "contrasts": answer.contrasts("arm")}
    return {name: table.to_dict("split") for name, table in tables.items()}


def answer_fields():
    """The public attributes of an `Answer`: a table's columns, or else the type."""
    table = pd.DataFrame({"arm": ["a", "b"] * 40, "y": np.arange(80) % 7})
    table.loc[3, "y"] = 900
    answer = pmt.analysis.analyse(table, "y")
    fields = {name: getattr(answer, name) for name in dir(answer) if name[0] != "_"}
    return {k: list(getattr(v, "columns", [type(v).__name__])) for k, v in fields.items()}


def in_form(columns, form):
    """Plain lists outlast the pickles of pandas and SciPy."""
    frame = pd.DataFrame(columns).astype({"ward": pd.CategoricalDtype(list("CAB"))})
    array = pd.get_dummies(frame, drop_first=True).to_numpy(float)
    return {"frame": frame, "array": array, "sparse": sparse.csr_array(array)}[form]


def dotted_keys(node, prefix=""):
    for key, value in node.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from dotted_keys(value, f"{prefix}{key}.")


def interface():
    """The names, the keys of each command and config file, and the ids of the shipped entries."""
    files = sorted(cli.CONF.rglob("*.yaml"))
    return {
        "names": {m.__name__: m.__all__ for m in (pmt, pmt.simulation, pmt.analysis)},
        "commands": {command: manual.keys(command) for command in manual.COMMANDS},
        "configs": {
            path.relative_to(cli.CONF).as_posix(): list(
                dotted_keys(yaml.safe_load(path.read_text()))
            )
            for path in files
        },
        "ids": {
            f"{kind}/{path.stem}": catalogue.load(kind, path.stem, [cli.CONF]).id
            for path in files
            if (kind := path.parent.name) in ("setting", "estimator")
        },
    }


def analyse(work):
    """Run `pmt analyse` with its flags, and return the files that it writes, with their columns."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(80, 3)).round(2), columns=list("abc"))
    table = table.assign(y=rng.poisson(np.exp(2 + 0.5 * table["a"])), time=2, ward=[1, 2] * 40)
    table.loc[3, "y"], table.loc[5, "b"] = 900, -99
    table.to_csv(work / "table.csv", index=False)
    command = [sys.executable, "-m", "pmt", "analyse", "table.csv", *FLAGS.split()]
    subprocess.run(command, cwd=work, check=True)
    return {
        path.relative_to(work / "answer").as_posix(): (
            list(pd.read_csv(path)) if path.suffix == ".csv" else []
        )
        for path in sorted((work / "answer").rglob("*.*"))
    }


def record_archives(folder):
    """Archive a user's studies: two in Python, and both kinds in YAML."""
    with tempfile.TemporaryDirectory() as work:
        shutil.copytree(Path(__file__).with_name("mine"), f"{work}/mine")
        commands = [["-m", "experiments.run", *run, "n_jobs=1"] for run in (RUNS[0], RUNS[-1])]
        commands += [["-m", "experiments.archive", "file=yaml.zip"], ["mine/own_archive.py"]]
        for command in commands:
            subprocess.run([sys.executable, *command], cwd=work, check=True)
        for archive in Path(work).glob("*.zip"):
            shutil.copy(archive, folder)


def record(folder):
    folder.mkdir()
    record_archives(folder)
    cases = list(fitted_cases())
    X, y = cases[0]["X"], cases[0]["y"]
    pipeline = make_pipeline(StandardScaler(), pmt.MTRegressor()).fit(X, y)
    stored = {"cases": cases, "pipeline": (pipeline, X, pipeline.predict(X))}
    (folder / "models.pickle").write_bytes(pickle.dumps(stored))
    (folder / "robust_count.pickle").write_bytes(pickle.dumps(list(robust_count_cases())))
    (folder / "structured.pickle").write_bytes(pickle.dumps(list(structured_cases())))
    (folder / "averaged.pickle").write_bytes(pickle.dumps(list(averaged_cases())))
    (folder / "answers.pickle").write_bytes(pickle.dumps(list(answer_cases())))
    with tempfile.TemporaryDirectory() as work:
        records = {
            "answer": answer_fields(),
            "interface": interface(),
            "analyse": analyse(Path(work)),
        }
        shutil.copytree(Path(__file__).with_name("mine"), f"{work}/mine")
        for command in [*(["experiments.run", *run] for run in RUNS), ["experiments.report"]]:
            subprocess.run([sys.executable, "-m", *command, "n_jobs=1"], cwd=work, check=True)
        for name in ("study", "trial"):
            subprocess.run([sys.executable, f"mine/own_{name}.py", name], cwd=work, check=True)
        unwanted = shutil.ignore_patterns("tables", "*.html", "*.txt", "claim_checks.csv")
        for name in ("results", "study", "trial"):
            shutil.copytree(f"{work}/{name}", folder / name, ignore=unwanted)
    for name, content in records.items():
        (folder / f"{name}.json").write_text(json.dumps(content) + "\n")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        record(Path(sys.argv[1]))
