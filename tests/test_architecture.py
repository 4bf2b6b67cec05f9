"""What import-linter cannot see: words, and what an import loads. `make lint` checks the layers."""

import re
import subprocess
import sys

import pytest
from commands import ROOT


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
            "pmt.estimators",
            ["matplotlib", "hydra", "jinja2", "openpyxl", "pmt.simulation", "pmt.tabular"],
        ),
        ("pmt.simulation.study", ["sklearn", "numba", "matplotlib", "hydra", "experiments"]),
        ("pmt.simulation.general.bench", ["pandas", "pyarrow", "scipy", "joblib"]),
        ("pmt.analysis.api", ["matplotlib", "hydra", "pmt.simulation"]),
        ("experiments.status", ["sklearn", "numba"]),
    ],
)
def test_an_import_stays_light(module, unwanted):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert module in loaded and not set(unwanted) & set(loaded)
