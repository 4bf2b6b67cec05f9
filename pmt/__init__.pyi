from . import analysis as analysis, simulation as simulation
from .estimators.paper import (
    LSTRegressor as LSTRegressor,
    MLRegressor as MLRegressor,
    MTRegressor as MTRegressor,
    RQLRegressor as RQLRegressor,
)
from .estimators.plots import (
    plot_criterion as plot_criterion,
    plot_inclusion as plot_inclusion,
    plot_path as plot_path,
    plot_residuals as plot_residuals,
)
from .estimators.robust_classifier import RobustClassifier as RobustClassifier
from .estimators.robust_count import RobustCountRegressor as RobustCountRegressor
from .estimators.robust_regressor import RobustRegressor as RobustRegressor
from .estimators.scoring import robust_scorer as robust_scorer
from .estimators.sharing import SharedWork as SharedWork
from .exceptions import DataWarning as DataWarning, PathEndWarning as PathEndWarning
from .fitting.objective.families import (
    Binomial as Binomial,
    Gamma as Gamma,
    Gaussian as Gaussian,
    NegativeBinomial as NegativeBinomial,
    Poisson as Poisson,
)
from .inference.breakdown import breakdown_bound as breakdown_bound
from .versions import ALGORITHM_VERSION as ALGORITHM_VERSION

__version__: str
