"""Every table gets an answer or a clear refusal, in bounded memory."""

import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from awkward_tables import awkward_table

from pmt.analysis import analyse
from pmt.analysis.page.wording import interval
from pmt.exceptions import UserError

pytestmark = pytest.mark.filterwarnings("error", "ignore::pmt.DataWarning")
ABSURD = r"\binf\b|\bnan\b|0 to infinity|\de\+[2-9]\d|penalty"


@pytest.mark.parametrize("first", range(0, 80, 20))
def test_random_small_tables(first):
    answered = 0
    for table, options in map(awkward_table, range(first, first + 20)):
        try:
            answer = analyse(table, "y", **options)
        except UserError as error:
            refusal = str(error)
        else:
            refusal, answered = None, answered + 1
            assert not re.search(ABSURD, str(answer))
            found = answer.predict(table.dropna()).dropna()
            assert found["mean"].between(found["mean_lower"], found["mean_upper"]).all()
        assert refusal is None or re.search(r"complete rows|in every row|data\.drop", refusal)
    assert answered >= 16


def test_a_ratio_whose_interval_has_no_ends_is_not_stated():
    assert interval(1.13, 1e-80, 1e80) == "an unknown ratio"
    assert interval(1.13, 0.5, 2.5) == "1.13 (0.500 to 2.50)"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("few_weighted_rows", {"groups": "clinic", "weights": "w"}),
        ("large_frequencies", {"frequency": "f", "exposure": "e"}),
        ("large_frequencies_2", {"frequency": "f"}),
        ("large_frequencies_3", {"frequency": "f"}),
    ],
)
def test_few_rows_with_large_weights_claim_little(name, options):
    answer = analyse(Path(__file__).with_name("tables") / f"{name}.csv", "y", **options)
    assert not re.search(ABSURD, str(answer)) and not answer.additions
    assert "matters" not in set(answer.variables["verdict"])


def table_of(rows, columns):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return table.assign(y=rng.poisson(np.exp(1 + 0.4 * table["x0"])))


def test_memory_grows_no_faster_than_the_columns():
    peaks = []
    for columns in (30, 90):
        table = table_of(1000, columns)
        tracemalloc.start()
        analyse(table, "y")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 3 * peaks[0] and peaks[1] < 50e6


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_ulimit_is_seen():
    code = (
        "import psutil, resource; from pmt.fitting.inputs.memory import available_bytes\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29)); print(available_bytes())"
    )
    assert 0 <= int(subprocess.check_output([sys.executable, "-c", code])) < 2**29


def test_too_little_memory_is_a_refusal(monkeypatch):
    monkeypatch.setattr("pmt.fitting.inputs.memory._HARMLESS_BYTES", 0)
    monkeypatch.setattr("pmt.fitting.inputs.memory.available_bytes", lambda: 1000)
    with pytest.raises(UserError, match=r"too little memory.*needs about.*data\.drop"):
        analyse(table_of(100, 3), "y")
