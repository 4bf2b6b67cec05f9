"""Our fits beside those of glmnet, robustbase, skglm and glum, on the same samples."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from glum import GeneralizedLinearRegressor
from skglm import datafits, penalties, solvers

import pmt
from benchmarks.common import draw, publish, seconds
from benchmarks.ml_path import TOLERANCES, objectives, pmt_path, standardized_problem
from pmt.arrays import FloatArray

SHAPES = [
    *(("AVY", n, p, 100) for p in (10, 50) for n in (100, 400, 1000)),
    *(("AMR", n, p, 10) for p in (100, 400, 1600) for n in (50, 100, 200)),
]
# On these, the solvers and `glmrob` are timed too. They take far longer.
IN_DEPTH = [(100, 10), (1000, 50), (100, 400), (50, 1600), (200, 1600)]
SAMPLES = 3
_VERSION = "cat(format(packageVersion('glmnet')))"


def skglm_path(X: FloatArray, y: FloatArray, alphas: FloatArray, tol: float) -> FloatArray:
    solver, beta, rows = solvers.ProxNewton(tol=tol, max_iter=100), np.zeros(X.shape[1] + 1), []
    beta[-1] = np.log(y.mean())
    for alpha in alphas:
        eta = X @ beta[:-1] + beta[-1]
        beta = solver.solve(X, y, datafits.Poisson(), penalties.L1(alpha), beta, eta)[0]
        rows.append(np.roll(beta, 1))
    return np.array(rows)


def glum_path(X: FloatArray, y: FloatArray, alphas: FloatArray, tol: float) -> FloatArray:
    model = GeneralizedLinearRegressor(
        family="poisson", l1_ratio=1, alpha_search=True, alpha=list(alphas), gradient_tol=tol
    ).fit(X, y)
    return np.column_stack([model.intercept_path_, model.coef_path_])


def run_r(X: FloatArray, y: FloatArray, alphas: FloatArray) -> tuple[pd.Series, FloatArray]:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/data.csv", np.column_stack([y, X]), delimiter=",")
        np.savetxt(f"{folder}/alphas.csv", alphas)
        threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        script = Path(__file__).with_name("peers.R")
        subprocess.run(
            ["Rscript", script, folder, str(X.shape in IN_DEPTH)],
            check=True,
            env=os.environ | threads,
        )
        times, path = (pd.read_csv(f"{folder}/{name}.csv") for name in ("times", "path"))
    return times.iloc[0], path.to_numpy()


def one_sample(X: FloatArray, y: FloatArray) -> dict[str, float]:
    """Return seconds. A path is timed at the loosest tolerance that is as accurate as glmnet."""
    Z, alphas = standardized_problem(X, y)
    theirs, path = run_r(Z, y, alphas)
    times = {f"cv.glmnet {name}": theirs[name] for name in ("lasso", "ridge")}
    times |= {f"MT {name}": seconds(pmt.MTRegressor(name).fit, X, y) for name in ("lasso", "ridge")}
    times["RobustCount"] = seconds(pmt.RobustCountRegressor().fit, X, y)
    if X.shape not in IN_DEPTH:
        return times
    exact = objectives(Z, y, alphas, pmt_path(Z, y, alphas, 1e-10))
    allowed = np.max(objectives(Z, y, alphas, path) - exact)
    times["glmnet"] = theirs["path"]
    paths: dict[str, Callable[..., FloatArray]] = {
        "ML": pmt_path,
        "skglm": skglm_path,
        "glum": glum_path,
    }
    for name, solve in paths.items():
        for tol in TOLERANCES:
            if np.max(objectives(Z, y, alphas, solve(Z, y, alphas, tol)) - exact) <= allowed:
                break
        else:
            print(f"{name} is less accurate than glmnet even at tol={tol:g}.", file=sys.stderr)
        times[name] = seconds(solve, Z, y, alphas, tol, repeats=9 if name == "ML" else 1)
    if "glmrob" in theirs:
        times |= {"MT": seconds(pmt.MTRegressor(None).fit, X, y), "glmrob": theirs["glmrob"]}
    return times


def measure() -> dict[str, pd.DataFrame]:
    ms = (
        1000
        * pd.DataFrame(
            {
                f"{n} x {p}": pd.DataFrame(
                    one_sample(*draw(setting, n, p, 0.1, y0, rep)[:2]) for rep in range(SAMPLES)
                ).mean()
                for setting, n, p, y0 in SHAPES
            }
        ).T
    )
    for name in ("lasso", "ridge"):
        ms[f"{name} ratio"] = ms[f"MT {name}"] / ms[f"cv.glmnet {name}"]
    ms["RobustCount ratio"] = ms["RobustCount"] / ms["cv.glmnet lasso"]
    ms["ratio to the fastest"] = ms["ML"] / ms[["glmnet", "skglm", "glum"]].min(axis=1)
    ms["times faster"] = ms["glmrob"] / ms["MT"]
    ms = ms.rename_axis("n x p").reset_index()
    tuned = [c for k in ("lasso", "ridge") for c in (f"MT {k}", f"cv.glmnet {k}", f"{k} ratio")]
    tuned += ["RobustCount", "RobustCount ratio"]
    version = subprocess.check_output(["Rscript", "-e", _VERSION], text=True)
    return {
        f"Milliseconds, the mean of {SAMPLES} samples with 10% outliers. Tuned MT with its robust "
        f"start, against 10-fold `cv.glmnet` {version}.": ms[["n x p", *tuned]],
        "An ML lasso path on glmnet's 100 strengths. Each solver runs at the loosest power of ten "
        "that brings its objective as near the optimum as glmnet's default does.": ms[
            ["n x p", "ML", "glmnet", "skglm", "glum", "ratio to the fastest"]
        ].dropna(),
        'Unpenalized MT with its start, against `glmrob(method="MT")`.': ms[
            ["n x p", "MT", "glmrob", "times faster"]
        ].dropna(),
    }


if __name__ == "__main__":
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs R. On Debian: apt install r-cran-glmnet r-cran-robustbase")
    publish("speed", measure)
