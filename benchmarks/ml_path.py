"""An ML lasso path beside adelie's, at the same objective.

adelie needs NumPy 1, so it runs in an environment of its own, which is made on the first run.
"""

import subprocess
import tempfile
import venv
from pathlib import Path

import numpy as np
import pandas as pd

import pmt
from benchmarks.common import draw, publish, seconds
from pmt.arrays import FloatArray

SHAPES = [
    ("AVY", 100, 10, 100),
    ("AVY", 1000, 50, 100),
    ("AMR", 100, 400, 10),
    ("AMR", 50, 1600, 10),
    ("AMR", 200, 1600, 10),
    ("AMR", 20_000, 500, 10),
]
SAMPLES = 3
TOLERANCES = 10.0 ** -np.arange(1, 10)
_ENVIRONMENT = Path("build/adelie")
_PYTHON = _ENVIRONMENT / "bin" / "python"
_PEER = """
import sys, timeit, adelie, numpy as np
X, y, alphas = np.load(sys.argv[1]).values()
def path():
    options = dict(lmda_path=alphas, early_exit=False, progress_bar=False, n_threads=1)
    return adelie.grpnet(X, adelie.glm.poisson(y), **options)
state = path()
betas = np.column_stack([state.intercepts, state.betas.toarray()])
seconds = np.median(timeit.repeat(path, number=1, repeat=5))
np.savez(sys.argv[1], betas, seconds, adelie.__version__)
"""


def standardized_problem(X: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the standardized columns, and glmnet's default strengths for them."""
    Z = np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0))
    top = np.abs(Z.T @ y).max() / len(y)
    return Z, top * np.geomspace(1, 1e-4 if len(y) > Z.shape[1] else 1e-2, 100)


def pmt_path(X: FloatArray, y: FloatArray, alphas: FloatArray, tol: float) -> FloatArray:
    path = pmt.MLRegressor(alpha=alphas, tol=tol).fit(X, y).path_
    return np.column_stack([path.intercepts, path.coefs])


def objectives(X: FloatArray, y: FloatArray, alphas: FloatArray, betas: FloatArray) -> FloatArray:
    eta = betas[:, :1] + betas[:, 1:] @ X.T
    return np.mean(np.exp(eta) - y * eta, axis=1) + alphas * np.abs(betas[:, 1:]).sum(axis=1)


def _adelie(X: FloatArray, y: FloatArray, alphas: FloatArray) -> list[np.ndarray]:
    """Return its path, the seconds that this took, and its version."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := f"{folder}/problem.npz", X, y.astype(float), alphas)
        subprocess.run([_PYTHON, "-c", _PEER, file], check=True, env={"OMP_NUM_THREADS": "1"})
        return list(np.load(file).values())


def _one_sample(X: FloatArray, y: FloatArray) -> dict[str, object]:
    Z, alphas = standardized_problem(X, y)
    betas, theirs, version = _adelie(Z, y, alphas)
    exact = objectives(Z, y, alphas, pmt_path(Z, y, alphas, 1e-10))
    allowed = np.max(objectives(Z, y, alphas, betas) - exact)
    tol = next(
        tol
        for tol in TOLERANCES
        if np.max(objectives(Z, y, alphas, pmt_path(Z, y, alphas, tol)) - exact) <= allowed
    )
    ours = seconds(pmt_path, Z, y, alphas, tol, repeats=5)
    return {"n x p": "{} x {}".format(*X.shape), "ML": ours, f"adelie {version}": float(theirs)}


def measure() -> dict[str, pd.DataFrame]:
    samples = (draw(name, n, p, 0.1, y0, k) for name, n, p, y0 in SHAPES for k in range(SAMPLES))
    times = pd.DataFrame(_one_sample(X, y) for X, y, _ in samples)
    ms = 1000 * times.groupby("n x p", sort=False).mean()
    caption = (
        f"Milliseconds for glmnet's 100 strengths, the mean of {SAMPLES} samples with 10% "
        "outliers. pmt runs at the loosest power of ten that brings its objective as near the "
        "optimum as adelie's default does."
    )
    return {caption: ms.assign(ratio=ms["ML"] / ms.iloc[:, 1]).reset_index()}


if __name__ == "__main__":
    if not _PYTHON.exists():
        venv.create(_ENVIRONMENT, with_pip=True)
    install = [_PYTHON, "-m", "pip", "install", "--quiet", "--prefer-binary", "adelie", "numpy<2"]
    subprocess.run(install, check=True)
    publish("ml_path", measure)
