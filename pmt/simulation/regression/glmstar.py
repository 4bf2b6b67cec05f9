"""Cross-validated glmnet from its authors' Python package, as a competitor.

`glmstar` is under the GPL, so it is only ever an optional extra.
"""

import importlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.model_selection import KFold

from pmt.arguments import choice
from pmt.arrays import FloatArray
from pmt.exceptions import ArgumentError
from pmt.simulation.define import modules


def _package() -> Any:
    try:
        return importlib.import_module("glmnet.paths.fishnet")
    except ImportError as error:
        raise ArgumentError(
            f"It needs glmstar: pip install 'pmt-glm[glmnet]' ({error})."
        ) from error


@dataclass
class CrossValidated:
    """Poisson glmnet, tuned by deviance as `cv.glmnet` is. The folds come from NumPy's generator.

    `l1_ratio` is glmnet's alpha, and `rule` is "1se" or "min".
    """

    l1_ratio: float = 1.0
    rule: str = "1se"
    folds: int = 10

    @property
    def fingerprint(self) -> str:
        """The package's version, to which the results are tied."""
        return modules.version("glmnet")

    def check(self) -> None:
        """Refuse to start without the package."""
        choice("rule", self.rule, ("1se", "min"))
        _package()

    warm_up = check

    def fit(self, X: FloatArray, y: FloatArray) -> Self:
        """Fit the path, and take the strength that the rule chooses."""
        path = _package().FishNet(alpha=self.l1_ratio).fit(X, y)
        scores = path.cross_validation_path(X, y, cv=KFold(self.folds, shuffle=True))[1]
        chosen = (scores.index_1se if self.rule == "1se" else scores.index_best)["Poisson Deviance"]
        at = np.abs(path.lambda_values_ - chosen).argmin()
        self.intercept_, self.coef_ = float(path.intercepts_[at]), path.coefs_[at]
        self.alpha_ = float(path.lambda_values_[at])
        return self
