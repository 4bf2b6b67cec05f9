"""`RobustRegressor` for two classes."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags, assert_all_finite, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from pmt.arrays import FloatArray
from pmt.estimators.robust_regressor import RobustRegressor
from pmt.estimators.sharing import SharedWork
from pmt.fitting.inputs import validation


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

    def decision_function(self, X: ArrayLike, offset: ArrayLike | None = None) -> FloatArray:
        """Return the log odds of `classes_[1]`."""
        return self._eta(X, offset)

    def predict_proba(self, X: ArrayLike, offset: ArrayLike | None = None) -> FloatArray:
        """Return a column of probabilities for each of `classes_`."""
        second = super().predict(X, offset)
        return np.column_stack([1 - second, second])

    def predict(self, X: ArrayLike, offset: ArrayLike | None = None) -> NDArray[np.generic]:  # type: ignore[override]
        """Return the more probable label."""
        more_probable = self.predict_proba(X, offset).argmax(axis=1)
        return self.classes_[more_probable]
