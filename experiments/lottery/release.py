"""`RobustCountRegressor` of release 0.3, taken from this repository's history.

Two versions of pmt cannot share a process, so it runs in another.
"""

import functools
import io
import os
import pickle
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import platformdirs

from pmt.arrays import FloatArray

COMMIT = "5f6da1c"
_SERVE = """
import pickle, sys, warnings, numpy, pmt
warnings.simplefilter("ignore")
while sys.stdin.buffer.peek(1):
    try:
        model = pmt.RobustCountRegressor().fit(*pickle.load(sys.stdin.buffer))
        answer = numpy.append(model.intercept_, model.coef_)
    except Exception as error:
        answer = repr(error)
    pickle.dump(answer, sys.stdout.buffer)
    sys.stdout.buffer.flush()
"""


def unpack(folder: Path, *paths: str) -> None:
    """Write that release's files into `folder`: those under `paths`, or all of them."""
    command = ["git", "archive", "--format=zip", COMMIT, *paths]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, check=True)
    with zipfile.ZipFile(io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder)


def source() -> Path | None:
    """Return a folder with that release's package; None if the history is not at hand."""
    folder = platformdirs.user_cache_path("pmt") / f"release-{COMMIT}"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as name:
            try:
                unpack(Path(name) / "source", "pmt")
            except (FileNotFoundError, subprocess.CalledProcessError):
                return None
            (Path(name) / "source").rename(folder)
    return folder


@functools.cache
def _process() -> "subprocess.Popen[bytes]":
    folder = str(source())
    variables = os.environ | {"PYTHONPATH": folder, "PMT_CACHE_DIR": f"{folder}/solver"}
    pipe = subprocess.PIPE
    return subprocess.Popen(
        [sys.executable, "-c", _SERVE], cwd=folder, env=variables, stdin=pipe, stdout=pipe
    )


def coefficients(X: object, y: FloatArray) -> FloatArray:
    """Fit, and return the intercept followed by the slopes."""
    process = _process()
    assert process.stdin and process.stdout
    pickle.dump((X, y), process.stdin)
    process.stdin.flush()
    if isinstance(answer := pickle.load(process.stdout), str):
        raise RuntimeError(answer)
    return answer
