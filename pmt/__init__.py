"""Robust penalized regression for generalized linear models.

Only the names in `__all__` are public. They are imported on first use, so that a simulation without
them does not wait for scikit-learn.
"""

from typing import TYPE_CHECKING

from pmt import _imports
from pmt.exceptions import DataWarning, PathEndWarning
from pmt.versions import ALGORITHM_VERSION

if TYPE_CHECKING:
    from pmt.estimators import LSTRegressor, MLRegressor, MTRegressor, RQLRegressor
    from pmt.inference import breakdown_bound
    from pmt.objective.families import Binomial, Gamma, Gaussian, NegativeBinomial, Poisson
    from pmt.plots import plot_criterion, plot_inclusion, plot_path, plot_residuals
    from pmt.robust_classifier import RobustClassifier
    from pmt.robust_count import RobustCountRegressor
    from pmt.robust_regressor import RobustRegressor
    from pmt.scoring import robust_scorer
    from pmt.sharing import SharedWork

__version__ = "0.4.0"

__all__ = [
    "ALGORITHM_VERSION",
    "Binomial",
    "DataWarning",
    "Gamma",
    "Gaussian",
    "LSTRegressor",
    "MLRegressor",
    "MTRegressor",
    "NegativeBinomial",
    "PathEndWarning",
    "Poisson",
    "RQLRegressor",
    "RobustClassifier",
    "RobustCountRegressor",
    "RobustRegressor",
    "SharedWork",
    "breakdown_bound",
    "plot_criterion",
    "plot_inclusion",
    "plot_path",
    "plot_residuals",
    "robust_scorer",
]

__getattr__, __dir__ = _imports.on_first_use(
    __name__,
    {
        "estimators": ["LSTRegressor", "MLRegressor", "MTRegressor", "RQLRegressor"],
        "inference": ["breakdown_bound"],
        "objective.families": ["Binomial", "Gamma", "Gaussian", "NegativeBinomial", "Poisson"],
        "plots": ["plot_criterion", "plot_inclusion", "plot_path", "plot_residuals"],
        "robust_classifier": ["RobustClassifier"],
        "robust_count": ["RobustCountRegressor"],
        "robust_regressor": ["RobustRegressor"],
        "scoring": ["robust_scorer"],
        "sharing": ["SharedWork"],
    },
)
_imports.keep_released_paths()
