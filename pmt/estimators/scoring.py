"""A score for scikit-learn's searches that no outlier can decide."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils.metadata_routing import MetadataRequest

from pmt._kernels.solver import structures as s
from pmt.fitting.dispersion import trimmed_scale
from pmt.fitting.inputs.validation import check_response, column
from pmt.fitting.objective.families import Binomial, Family, Gamma, NegativeBinomial, resolve_family
from pmt.fitting.objective.losses import mt_loss

_EDGE_ETA = 100.0  # stands for a prediction on the edge of the response's range
# Under its own dispersion, each fit would have its own yardstick, and the worst the most lenient.
_YARDSTICKS: dict[object, Family] = {
    "auto": NegativeBinomial(2.0),
    "negative_binomial": NegativeBinomial(2.0),
    "gamma": Gamma(2.0),
}


def _last_step(estimator: BaseEstimator, X: ArrayLike) -> tuple[BaseEstimator, ArrayLike]:
    """Return the model inside any searches and pipelines, and X as it reaches that model."""
    if hasattr(estimator, "best_estimator_"):
        return _last_step(estimator.best_estimator_, X)
    if hasattr(estimator, "steps"):
        return _last_step(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)
    return estimator, X


def _family(model: BaseEstimator) -> Family:
    is_mt_by_default = getattr(model, "_chooses_family", False)
    family = "poisson" if is_mt_by_default else getattr(model, "family", "poisson")
    return _YARDSTICKS.get(family) or resolve_family(family)


def _requests() -> MetadataRequest:
    requests = MetadataRequest(owner="robust_scorer")
    for name in ("offset", "sample_weight"):
        requests.score.add_request(param=name, alias=True)
    return requests


def robust_scorer(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> float:
    """Return minus the mean MT loss, for `scoring=` in scikit-learn's searches.

    The loss has the default c of the estimator's family, or Poisson's if it names none or is
    `MTRegressor`'s default. A classifier is scored by its probabilities. An estimated size or shape
    is taken as 2, and an estimated Gaussian scale as the robust one of the scored responses. So
    scores are comparable across estimators, and no row's loss counts for more than 1/n. With
    scikit-learn's metadata routing, it receives the `offset` and `sample_weight` given to `fit`.

    Examples
    --------
    >>> import numpy as np, pmt
    >>> from sklearn.model_selection import GridSearchCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 5))
    >>> y = rng.poisson(np.exp(1 + X[:, 0]))
    >>> grid = {"alpha": [0.01, 10.0]}
    >>> GridSearchCV(pmt.MTRegressor(), grid, scoring=pmt.robust_scorer).fit(X, y).best_params_
    {'alpha': 0.01}
    """
    final, rows = _last_step(estimator, X)
    family = _family(final)
    if offset is None and getattr(final, "has_offset_", False):
        raise ValueError(
            "The model was fitted with an offset, so its score needs one too. In a search, call "
            "sklearn.set_config(enable_metadata_routing=True) and pass offset= to fit. Otherwise "
            "call robust_scorer(model, X, y, offset=np.log(exposure))."
        )
    shift = {} if offset is None else {"offset": offset}
    if is_classifier(final):
        if len(final.classes_) != 2 or not np.isin(y, final.classes_).all():
            raise ValueError(f"y must hold only the model's two labels: {final.classes_.tolist()}.")
        family, y = Binomial(), np.asarray(y) == final.classes_[1]
        mean = final.predict_proba(rows, **shift)[:, 1]
    else:
        mean = np.asarray(final.predict(rows, **shift), dtype=float)
    y = column("y", y, len(mean))
    check_response(y, family)
    with np.errstate(divide="ignore"):
        eta = np.nan_to_num(
            family.link(np.maximum(mean, 0) if family.has_log_link else mean),
            posinf=_EDGE_ETA,
            neginf=-_EDGE_ETA,
        )
    weights = column("sample_weight", sample_weight, len(y), 1.0)
    if getattr(final, "family", None) == "gaussian":
        scale = trimmed_scale(y - column("offset", offset, len(y)), weights) or 1.0
        y, eta = y / scale, eta / scale
    return -float(np.average(mt_loss(family).rows(y, eta)[s.VALUE], weights=weights))


robust_scorer.get_metadata_routing = _requests  # type: ignore[attr-defined]
