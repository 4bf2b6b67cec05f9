"""An archive that a release wrote goes on verifying."""

import sys
from pathlib import Path

import pytest
from commands import finish, start

COMPILED = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it holds 3.11's bytecode")


@pytest.mark.slow
@pytest.mark.parametrize("release", ["7f00def", "5d26e9b"])
@pytest.mark.parametrize(
    ("name", "comparisons"),
    [
        ("yaml", 4),
        pytest.param("python_general", 2, marks=COMPILED),
        pytest.param("python_regression", 2, marks=COMPILED),
    ],
)
def test_a_released_archive_verifies(release, name, comparisons):
    archive = Path(__file__).with_name(release) / f"{name}.zip"
    assert finish(start("verify", archive, "n_jobs=1")).count("Verified") == comparisons
