"""The estimators of the lottery. Each is given only what is observed, and is then scored."""

import importlib.util
import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import special

import pmt
from experiments.beyond.lottery.designs import Draw
from pmt.arrays import FloatArray
from pmt.estimators.model import GeneralizedLinearModel
from pmt.simulation.r_function import RFunction

LABELS = {
    "ours": "RobustRegressor",
    "mt": "MT lasso",
    "lasso": "cross-validated lasso",
    "abess": "abess",
    "susie": "susieR",
    "sparse_lts": "robustHD's sparse LTS",
    "constant": "the best constant",
}
RIVALS = [name for name in LABELS if name not in ("ours", "constant")]
FDR = 0.1
MOST_LTS_CELLS = 10_000  # beyond this, one fit takes minutes
_R_SOURCE = str(Path(__file__).with_name("rivals.R"))

Outputs = dict[str, float]


def _on_scale_of_loss(draw: Draw, eta: FloatArray) -> FloatArray:
    return special.expit(eta) if draw.seen.family == "binomial" else eta


def _scored(draw: Draw, beta: FloatArray) -> Outputs:
    """The loss is the mean squared error of eta; for labels, that of the probability."""
    fitted = _on_scale_of_loss(draw, beta[0] + draw.new.X @ beta[1:])
    return {"loss": float(np.mean((fitted - _on_scale_of_loss(draw, draw.eta)) ** 2))}


def _of_model(draw: Draw, model: GeneralizedLinearModel) -> Outputs:
    model.fit(draw.seen.X, draw.seen.y)
    return _scored(draw, np.append(model.intercept_, model.coef_))


def _family(draw: Draw, counts: str) -> str:
    return counts if draw.seen.family == "counts" else draw.seen.family


def constant(draw: Draw) -> Outputs:
    """The yardstick knows the truth. Its outputs also record the design."""
    return {"loss": float(_on_scale_of_loss(draw, draw.eta).var())} | draw.description


def ours(draw: Draw) -> Outputs:
    """Also check its discoveries and its intervals."""
    seen, new = draw.seen, draw.new
    special_cases = {"counts": pmt.RobustCountRegressor(), "binomial": pmt.RobustClassifier()}
    model = special_cases.get(seen.family, pmt.RobustRegressor(family=seen.family))
    model.fit(seen.table, seen.y, **draw.fit_arguments)
    is_true = np.isin(model.discoveries(FDR), [f"x{j}" for j in draw.active])
    intervals, mean = model.predict_interval(new.table), model.family_.mean(draw.eta)

    def share_within(values: FloatArray, name: str) -> float:
        return float(
            np.mean((intervals[f"{name}_lower"] <= values) & (values <= intervals[f"{name}_upper"]))
        )

    fitted = intervals["mean"] if seen.family == "binomial" else model._eta(new.table, None)
    return {
        "loss": float(np.mean((fitted - _on_scale_of_loss(draw, draw.eta)) ** 2)),
        "false_discoveries": float((~is_true).sum() / max(len(is_true), 1)),
        "found": float(is_true.sum() / len(draw.active)),
        "responses_covered": share_within(new.y, "response"),
        "means_covered": share_within(mean, "mean"),
        "is_plain": 1 - model.lasso_share_,
    }


def mt(draw: Draw) -> Outputs:
    """The paper's lasso, with the size estimated."""
    return _of_model(draw, pmt.MTRegressor(family=_family(draw, "negative_binomial")))


def lasso(draw: Draw) -> Outputs:
    """The objective of glmnet, tuned by five-fold cross-validation."""
    return _of_model(draw, pmt.MLRegressor(family=_family(draw, "poisson"), criterion="cv", cv=5))


def abess(draw: Draw) -> Outputs:
    """Best subsets, with the package's defaults."""
    package = importlib.import_module("abess")
    kind = {"counts": "Poisson", "gaussian": "Linear", "binomial": "Logistic"}[draw.seen.family]
    model = getattr(package, f"{kind}Regression")().fit(draw.seen.X, draw.seen.y)
    return _scored(draw, np.append(model.intercept_, model.coef_))


def _in_r(draw: Draw, function: str) -> Outputs:
    model = RFunction(function, _R_SOURCE).fit(draw.seen.X, draw.seen.y)
    return _scored(draw, np.append(model.intercept_, model.coef_))


def susie(draw: Draw) -> Outputs:
    """The sum of 20 single effects."""
    return _in_r(draw, "susie")


def sparse_lts(draw: Draw) -> Outputs:
    """Sparse least trimmed squares tuned by BIC, on the smaller tables."""
    return _in_r(draw, "sparse_lts") if draw.seen.X.size <= MOST_LTS_CELLS else {"too_large": 1.0}


def _has_in_r(package: str) -> bool:
    if not (rscript := shutil.which(os.environ.get("PMT_RSCRIPT", "Rscript"))):
        return False
    return not subprocess.run(
        [rscript, "-e", f"library({package})"], capture_output=True
    ).returncode


def for_family(
    family: str, wanted: list[str]
) -> tuple[dict[str, Callable[[Draw], Outputs]], list[str]]:
    """Return the wanted estimators that apply and are installed, and the names of the missing."""
    optional = {
        "abess": (
            abess,
            ["counts", "gaussian", "binomial"],
            lambda: importlib.util.find_spec("abess"),
        ),
        "susie": (susie, ["gaussian"], lambda: _has_in_r("susieR")),
        "sparse_lts": (sparse_lts, ["gaussian"], lambda: _has_in_r("robustHD")),
    }
    found: dict[str, Callable[[Draw], Outputs]] = {"constant": constant, "ours": ours}
    missing = []
    found |= {rival.__name__: rival for rival in (mt, lasso) if rival.__name__ in wanted}
    for name, (function, families, is_installed) in optional.items():
        if name in wanted and family in families:
            if is_installed():
                found[name] = function
            else:
                missing.append(name)
    return found, missing
