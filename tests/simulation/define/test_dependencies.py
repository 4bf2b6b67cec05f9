"""A result is never taken for that of other code, and unchanged code resumes."""

import os
import subprocess
import sys

import pandas as pd
from commands import call

from pmt import versions
from pmt.simulation.define.dependencies import Dependencies

FILES = {
    "helpers.py": "import functools, deep\ndef f(): return 1 + deep.D\n",
    "deep.py": "D = 0\n",
    "config.py": "X = 1\n",
    "late.py": "def g(): return 1\n",
    "own/__init__.py": "__version__ = '1.0'\n",
    "own/inner.py": "def h(): return 1\n",
    "script.py": """
import functools, os
import numpy as np, scipy
from scipy import optimize
from scipy.stats import norm, poisson
import config, helpers, own.inner
from pmt.simulation import Study

scipy.__version__ += os.environ.get("UPGRADE", "")
config.X += int(os.environ.get("RAISE", 0))
FROZEN, NAMES = norm(1, 2), {"a", "b", "c"}

@functools.cache
def cached(k): return 1 if k == 0 else cached(k - 1)

@np.vectorize
def vectorized(x): return x + 0

def imports_late(data):
    from late import g
    return g()

def draw(rng): return rng.poisson(3)

estimators = {
    "helper": lambda data: helpers.f(),
    "constant": lambda data: config.X,
    "late": imports_late,
    "package": lambda data: own.inner.h(),
    "cached": lambda data: cached(3),
    "vectorized": lambda data: vectorized(1),
    "scipy": lambda data: optimize.brentq(lambda x: x - 1, 0, 3),
    "frozen": lambda data: FROZEN.mean() * poisson.mean(len(NAMES)) / 3,
}
study = Study(draw, {}, estimators, reps=2).run()
print("MEANS", study.summary()["mean"].round(6).tolist())
""",
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).write_text(text)


def output(folder, **env):
    env = os.environ | env | {"PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.check_output([sys.executable, "script.py"], cwd=folder, env=env, text=True)


def test_every_edit_is_noticed_and_named_and_nothing_else(tmp_path):
    write(tmp_path, FILES)
    assert f"MEANS {[1.0] * 8}" in output(tmp_path)
    write(tmp_path, {"script.py": f"# a remark\nUNUSED = 3\n{FILES['script.py']}"})
    assert "to compute: 0," in output(tmp_path)
    script = FILES["script.py"].replace("return 1 if", "return 2 if").replace("x + 0", "x + 1")
    edits = {name: FILES[name].replace("1", "2") for name in ("late.py", "own/inner.py")}
    write(tmp_path, edits | {"deep.py": "D = 1\n", "script.py": script})
    said = output(tmp_path, RAISE="1")
    assert f"MEANS {[2.0] * 6 + [1.0] * 2}" in said and "stored: 4; to compute: 12," in said
    for cause in ("module deep", "value config.X", "module late", "function cached"):
        assert f"Changed: {cause}." in said
    said = output(tmp_path, RAISE="1", UPGRADE=".post1")
    assert "scipy is computed anew" in said and ".post1)" in said and "to compute: 4," in said


def test_a_compiled_helper_resumes_until_it_is_edited(tmp_path):
    script = """
import numba
from pmt.simulation import Study

@numba.njit
def twice(x): return 2 * x

study = Study(lambda rng: 1.0, {}, {"f": lambda data: twice(data)}, reps=2).run()
print("MEAN", study.summary()["mean"].item())
"""
    write(tmp_path, {"script.py": script})
    assert "MEAN 2.0" in output(tmp_path) and "to compute: 0," in output(tmp_path)
    write(tmp_path, {"script.py": script.replace("2 * x", "3 * x")})
    assert "MEAN 3.0" in output(tmp_path)


def test_a_target_is_tied_to_what_its_module_imports(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    files = {
        "setting/s.yaml": "_target_: tied_design.draw\ngrid: [{k: 1}, {k: 2}]",
        "estimator/e.yaml": "_target_: builtins.abs",
        "tied_design.py": "def draw(rng, k):\n    import tied\n    return k * tied.K\n",
    }
    for factor in (1, 5):
        write(tmp_path, files | {"tied.py": f"K = {factor}\n"})
        assert (
            call(
                "run",
                "--config-dir",
                tmp_path,
                "setting=s",
                "estimator=e",
                "reps=1",
                "n_jobs=1",
                f"out={tmp_path}",
            )
            == 0
        )
    assert sorted(pd.read_parquet(tmp_path / "results/raw")["estimate"]) == [1, 2, 5, 10]


def test_only_our_own_analyse_ties_a_result_to_its_version():
    def version(code):
        exec(code, scope := {"__name__": "__main__"})
        (found := Dependencies()).add_object("f", scope["f"])
        return found.sources.get("pmt's estimators")

    ours = str(versions.LAST_CHANGED[versions.ANALYSIS])
    assert version("import pmt\ndef f(d): return pmt.analysis.analyse(d, 'y')") == ours
    assert version("from pmt.analysis import analyse\ndef f(d): return analyse(d, 'y')") == ours
    assert version("def analyse(d): return 1\ndef f(d): return analyse(d)") is None
