"""What import-linter cannot see: words, and what an import loads. `make lint` checks the layers."""

import re
import subprocess
import sys

import pytest
from commands import ROOT, run


def test_the_engine_does_not_know_the_paper():
    for path in (ROOT / "pmt" / "simulation").rglob("*.py"):
        assert not re.findall("AVY|AMR|RHC|claims|theory|breakdown|long_path", path.read_text()), (
            path
        )


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("pmt", ["sklearn", "numba", "pandas", "pmt.simulation"]),
        (
            "pmt.estimators.paper",
            ["matplotlib", "hydra", "jinja2", "openpyxl", "pmt.simulation", "pmt.tables"],
        ),
        ("pmt.simulation.study", ["sklearn", "numba", "matplotlib", "hydra", "experiments"]),
        ("pmt.simulation.run.bench", ["pandas", "pyarrow", "scipy", "joblib"]),
        ("pmt.analysis.api", ["matplotlib", "hydra", "pmt.simulation"]),
        ("experiments.status", ["sklearn", "numba"]),
    ],
)
def test_an_import_stays_light(module, unwanted):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert module in loaded and not set(unwanted) & set(loaded)


def test_help_and_status_wait_for_no_solver(tmp_path):
    def loaded(*arguments):
        command = [sys.executable, "-X", "importtime", "-m", "pmt", *arguments]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
        return set(re.findall(r"\| +(\w+)$", done.stderr, re.M))

    found = loaded("analyse", "--help") | loaded("status", f"out={tmp_path}")
    run(tmp_path, "reps=1", "estimators=ml_lasso")
    found |= loaded("status", f"out={tmp_path}")
    assert "pandas" in found and not {"sklearn", "numba"} & found
