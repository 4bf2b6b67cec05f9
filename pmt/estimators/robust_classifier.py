"""`RobustRegressor` for two classes."""

from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags, assert_all_finite, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from pmt.arrays import FloatArray
from pmt.estimators.averaged_model import posterior_shifts
from pmt.estimators.robust_regressor import RobustRegressor
from pmt.estimators.sharing import SharedWork
from pmt.fitting.inputs import validation
from pmt.fitting.inputs.frames import DesignMatrix

_MOST_DOUBT = 0.01  # that a probability is left with, for the chance that a label is wrong


class RobustClassifier(ClassifierMixin, RobustRegressor, public="pmt"):
    """Logistic regression, averaged over which variables matter and which labels are wrong.

    It is `RobustRegressor(family="binomial")` for labels of any type, with the same arguments (less
    `family`, `zeros` and `guard`) and attributes. `coef_` describes the log odds of `classes_[1]`,
    for which `predict_interval` and `set_aside_` write 1. `score` is the accuracy.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels, sorted.

    Examples
    --------
    >>> import numpy as np, pmt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 20))
    >>> y = np.where(3 * X[:, 2] > rng.logistic(size=300), "spam", "mail")
    >>> model = pmt.RobustClassifier().fit(X, y)
    >>> model.discoveries().tolist(), model.predict(np.eye(20)[[2]]).tolist()
    (['x2'], ['spam'])
    """

    family, zeros, guard = "binomial", "data", True
    __metadata_request__predict_proba: ClassVar[dict[str, bool]] = {"offset": True}
    __metadata_request__decision_function: ClassVar[dict[str, bool]] = {"offset": True}

    def __init__(
        self,
        penalty: str | None = "lasso",
        *,
        penalty_factor: ArrayLike | None = None,
        standardize: str = "robust",
        tol: float = 1e-7,
        max_iter: int = 1000,
        verbose: bool | int = False,
    ) -> None:
        self.penalty = penalty
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags, tags.target_tags.positive_only = None, False
        tags.classifier_tags.multi_class = False
        return tags

    def fit(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        time: ArrayLike | None = None,
        survey_weight: ArrayLike | None = None,
        shared: SharedWork | None = None,
    ) -> Self:
        """Fit the model. `y` holds two different labels; the rest is as in `MTRegressor.fit`."""
        self.__dict__.pop("coef_", None)
        if y is None:
            raise ValueError("RobustClassifier requires y to be passed, but the target y is None.")
        assert_all_finite(labels := column_or_1d(y, warn=True), input_name="y")
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if (count := len(self.classes_)) != 2:
            raise ValueError(
                f"Only binary classification is supported, but y has {count} class"
                f"{'es' if count != 1 else ''}."
            )
        weights = validation.column("sample_weight", sample_weight, len(codes), default=1.0)
        if not np.bincount(codes, weights).all():
            raise ValueError("sample_weight is zero for a whole class, so y has only one class.")
        return super().fit(
            X,
            codes.astype(float),
            sample_weight,
            offset,
            groups=groups,
            time=time,
            survey_weight=survey_weight,
            shared=shared,
        )

    def _residuals(self, eta: FloatArray, y: ArrayLike) -> FloatArray:
        if not np.isin(labels := column_or_1d(y), self.classes_).all():
            raise ValueError(f"y has labels other than {self.classes_.tolist()}.")
        return super()._residuals(eta, labels == self.classes_[1])

    def _averaged_eta(self, rows: DesignMatrix, eta: FloatArray) -> FloatArray:
        """Return the log odds of the probability averaged over the posterior's draws."""
        if self._deviations is None or not self.lasso_share_:
            if self.robust_weights_.min() == 1:
                return eta
            chances = special.expit([eta, -eta])
        else:
            chances = np.empty((2, len(eta)))
            for some, deviations in posterior_shifts(rows, self._deviations):
                draws = eta[some, None] + deviations * np.sqrt(deviations.shape[1])
                chances[:, some] = special.expit([draws, -draws]).mean(axis=2)
        wrong = min((self._scattered + 1 / self._sandwich.n) / 2, _MOST_DOUBT)
        return np.log(wrong + chances[0]) - np.log(wrong + chances[1])

    def decision_function(self, X: ArrayLike, offset: ArrayLike | None = None) -> FloatArray:
        """Return the log odds of `classes_[1]`, as `predict_proba` has them."""
        eta = self._eta(X, offset)
        return self._averaged_eta(validation.read_rows(self, X, self._coding), eta)

    def predict_proba(self, X: ArrayLike, offset: ArrayLike | None = None) -> FloatArray:
        """Return a column of probabilities for each of `classes_`.

        Unless the fit is the plain one, they allow for the uncertainty of the slopes, and so lie
        nearer to 1/2 than `coef_` alone would put them.
        """
        log_odds = self.decision_function(X, offset)
        super().predict(X, 0.0)  # which warns of rows that lie far out
        return special.expit(np.column_stack([-log_odds, log_odds]))

    def score(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return the share of labels that `predict` gets right."""
        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def predict(self, X: ArrayLike, offset: ArrayLike | None = None) -> NDArray[np.generic]:  # type: ignore[override]
        """Return the more probable label."""
        more_probable = self.predict_proba(X, offset).argmax(axis=1)
        return self.classes_[more_probable]
