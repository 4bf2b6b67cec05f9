"""The package in a new environment, outside the checkout. Dependencies are borrowed from ours."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pandas as pd
import pytest
from commands import CAN_BE_ORDINARY, ORDINARY, ROOT, SMALL, assert_same, stored


def check(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def check_neighbours(programs, work, env):
    """A user's own `experiments` folder works, and does not hide the pmt command."""
    (work / "experiments").mkdir(parents=True)
    (work / "experiments" / "mine.py").write_text("print('my own module')")
    python, options = programs / "python", {"cwd": work, "env": env}
    assert "my own" in check(python, "-m", "experiments.mine", **options)
    assert "missing" in check(python, "-m", "experiments.status", **options)
    for name in ("__init__", "cli", "designs"):
        (work / "experiments" / f"{name}.py").touch()
    assert "my own" in check(python, "-m", "experiments.mine", **options)
    options["env"] = env | {"PYTHONPATH": str(work)}
    assert " 0 missing" in check(programs / "pmt", "run", *SMALL, "reps=1", "n_jobs=2", **options)


@pytest.mark.slow
def test_a_checkouts_environment_is_a_good_neighbour(tmp_path):
    check_neighbours(Path(sys.executable).parent, tmp_path, dict(os.environ))


@pytest.mark.parametrize("origin", [pytest.param("wheel", marks=pytest.mark.slow), "git"])
def test_installed_read_only_with_a_competitor(tmp_path, baseline, origin):
    source, home, work = (tmp_path / name for name in ("source", "environment", "work"))
    for name in ("pmt", "experiments", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if origin == "wheel":
        check(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, source)
        target = next(tmp_path.glob("*.whl"))
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]):
            check(*git, *arguments)
        target = f"git+{source.as_uri()}"
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    check(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", target)
    packages = next(home.glob("lib/*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    check("chmod", "-R", "a-w", packages)

    manual = (ROOT / "docs" / "extending.md").read_text()
    for name, text in re.findall(r"```\w+\n# (mine/\S+)\n(.*?)```", manual, re.S):
        (work / name).parent.mkdir(parents=True, exist_ok=True)
        (work / name).write_text(text)
    env = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}

    def call(*arguments):
        return check(*ORDINARY * CAN_BE_ORDINARY, python, *arguments, cwd=work, env=env)

    assert str(home) in call("-c", "import experiments.cli; print(experiments.cli.__file__)")
    call("-m", "experiments.run", *SMALL, "n_jobs=1", "out=paper")
    assert_same(stored(work / "paper"), baseline)
    if origin == "git":  # pip builds the same wheel from it, and records the commit
        commit = check(*git, "rev-parse", "HEAD").strip()
        assert commit in next(work.glob("paper/results/raw/_runs/run-*")).read_text()
        check("chmod", "-R", "u+w", packages)
        return
    assert "report.html" in call("mine/zeros.py")
    for command in re.findall(r"^pmt (.*)", manual, re.M):
        call("-m", "pmt", *shlex.split(command))
    for out in (work, work / "zeros"):
        summary = pd.read_csv(out / "results" / "summary.csv").query("lost == 0.1 and n == 200")
        assert summary["mse"].iloc[0] < summary["mse"].iloc[1] / 10
    assert (work / "zeros" / "figures" / "largest_error_zeros.png").exists()
    assert (work / "zeros" / "results" / "replay" / "model.pickle").exists()
    assert (packages / "pmt" / "simulation" / "define" / "serve.R").exists()
    check_neighbours(home / "bin", tmp_path / "neighbour", env)
    check("chmod", "-R", "u+w", packages)
