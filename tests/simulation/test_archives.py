"""An archive holds what the study used, as it was run, and nothing else."""

import io
import json
import os
import shutil
import subprocess
import sys
import zipfile
from os import environ
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import call
from scipy import stats
from sklearn.neighbors import KNeighborsRegressor

import pmt
from pmt.exceptions import UserError
from pmt.simulation import Study, TableDesign

PRIVATE = "made-up" + "-token".upper()


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path / "home")


def contents(path):
    with zipfile.ZipFile(path) as archive:
        found = {name: archive.read(name) for name in archive.namelist()}
    for name in [name for name in found if name.endswith(".parquet")]:
        found[name] += pd.read_parquet(io.BytesIO(found[name])).to_csv().encode()
    return found


def holders(path, text=PRIVATE):
    return [name for name, content in contents(path).items() if text.encode() in content]


def study_of(estimator, **others):
    estimators = {"it": estimator} | others
    return Study(lambda rng: rng.normal(), {}, estimators, reps=3).run(verbose=False)


def test_neither_the_environment_nor_another_estimator_goes_in(monkeypatch, capsys):
    monkeypatch.setenv("UNRELATED", PRIVATE)
    folder, frozen, slopes = Path("somewhere"), stats.norm(), np.r_[1, 2, np.zeros(98)]

    def estimator(data):
        return float(environ.get("SHIFT", 1)) + len(folder.name) + frozen.rvs() + slopes[0]

    study_of(estimator, **{PRIVATE: lambda data: {PRIVATE: 1}})
    path = study_of(estimator).archive("study.zip")
    found = contents(path)
    assert not holders(path) and b"PosixPath" not in found["code/objects.pickle"]
    required = [line.split("==")[0] for line in found["requirements.txt"].decode().split()]
    assert "scipy" in required and not {"pmt-glm", "pytest"} & set(required)
    assert "code/objects.pickle" in capsys.readouterr().out
    assert call("verify", path, "n_jobs=1") == 0


def test_data_that_code_holds_go_in_only_by_agreement():
    patients, rng = pd.DataFrame({"name": [PRIVATE], "dose": [2.0]}), np.random.default_rng(0)
    pilot = KNeighborsRegressor().fit(rng.normal(size=(30, 2)), rng.normal(size=30))
    study = study_of(lambda data, pilot=pilot: patients["dose"][0] + pilot.predict([[data, 0]])[0])
    for agreed, refused in (((), "pilot, patients"), (["pilot"], "whole: patients")):
        with pytest.raises(UserError, match=refused):
            study.archive("study.zip", data=agreed)
    assert not Path("study.zip").exists()
    assert holders(study.archive("study.zip", data=["pilot", "patients"]))


@pytest.mark.parametrize("is_file", [True, False])
def test_only_the_columns_that_a_design_uses_go_in(is_file):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"bp": rng.normal(size=30), "ward": ["b", "a", "c"] * 10})
    frame = frame.assign(record=[f"{PRIVATE}{i}" for i in range(30)]).set_index(
        "record", drop=False
    )
    frame.assign(bp=frame["bp"].mask(np.arange(30) == 4)).to_csv(
        "patients.csv", sep=";", index=False
    )
    design = TableDesign("patients.csv" if is_file else frame, {"bp": 0.5}, columns=["bp", "ward"])
    study = Study(design, {"n": 50}, {"ml": pmt.MLRegressor(None)}, reps=3).run(verbose=False)
    path = study.archive("study.zip")
    os.remove("patients.csv")
    assert not holders(path) and call("verify", path, "n_jobs=1") == 0


def test_files_of_one_name_keep_their_places(tmp_path):
    names = ["../a/prior.txt", "../b/prior.txt"]
    for number, name in enumerate(names):
        Path(name).parent.mkdir()
        Path(name).write_text(str(number))
    study = study_of(lambda data: sum(float(Path(name).read_text()) for name in names))
    with pytest.warns(UserWarning, match="lacks: .*b/prior.txt"):
        study.archive("study.zip", files=names[:1])
    path = study.archive("study.zip", files=names)
    Path(names[1]).write_text("5")
    with pytest.raises(UserError, match="has changed since"):
        study.archive("other.zip", files=names)
    for name in "ab":
        shutil.rmtree(tmp_path / name)
    assert call("verify", path, "n_jobs=1") == 0


def test_a_script_is_archived_as_it_was_run():
    script = """
from pathlib import Path
from pmt.simulation import Study
SHIFT = 1
study = Study(lambda rng: rng.normal(), {}, {"it": lambda data: data + SHIFT}, reps=2).run()
Path(__file__).write_text("SHIFT = 2")
study.archive("study.zip")
"""
    Path("script.py").write_text(script)
    subprocess.run([sys.executable, "script.py"], check=True)
    assert contents("study.zip")["code/scripts/script.py"].decode() == script


def test_only_the_configs_of_the_run_go_in_as_they_were():
    files = {
        "secrets.yaml": f"token: {PRIVATE}",
        "setting/unused.yaml": f"_target_: {PRIVATE}",
        "setting/base.yaml": "defaults: [AMR]\ngrid: {n: 30, p: 6, epsilon: 0}",
        "setting/mine.yaml": "defaults: [base]\ncorrelation: 0.1",
    }
    Path("setting").mkdir()
    for name, text in files.items():
        Path(name).write_text(text)
    assert call("run", "-cd", ".", "setting=mine", "estimator=ml_lasso", "reps=2", "n_jobs=1") == 0
    Path("setting/mine.yaml").write_text(PRIVATE)
    assert call("archive") == 0 and not holders("study.zip")
    configs = {k[8:]: v.decode() for k, v in contents("study.zip").items() if k[:8] == "configs/"}
    assert configs == {name: files[name] for name in ("setting/base.yaml", "setting/mine.yaml")}


@pytest.mark.filterwarnings("ignore:.*cannot be repeated")
def test_tiny_random_outputs_do_not_verify():
    path = study_of(lambda data: 1e-13 * np.random.default_rng().random()).archive("study.zip")
    assert call("verify", path, "n_jobs=1") == 1
    assert (
        "cannot be repeated" in json.loads(contents(path)["results/provenance.json"])["faults"][0]
    )


def test_a_damaged_archive_gets_a_message():
    whole = (Path(__file__).parents[1] / "released/7f00def/yaml.zip").read_bytes()
    flipped = (whole[:at] + bytes(40) + whole[at + 40 :] for at in range(60, len(whole), 6001))
    for content in (b"", whole[: len(whole) // 2], *flipped):
        Path("study.zip").write_bytes(content)
        assert call("verify", "study.zip") == 2
