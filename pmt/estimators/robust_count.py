"""`RobustRegressor` for counts, which finds out for itself whether they are overdispersed."""

from numpy.typing import ArrayLike

from pmt.estimators.robust_regressor import RobustRegressor
from pmt.exceptions import ArgumentError
from pmt.fitting.averaging.averaged_fit import NO_COUNTS, count_size
from pmt.fitting.objective.families import Family, Poisson


class RobustCountRegressor(RobustRegressor, public="pmt"):
    """`RobustRegressor` for Poisson or negative binomial counts.

    It has the same arguments, attributes and methods. Only `family` differs.

    Parameters
    ----------
    family : "auto", "poisson", "negative_binomial" or NegativeBinomial(size)
        "auto" averages over both. `family_` is then the more probable one.

    Examples
    --------
    >>> import numpy as np, pmt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 10))
    >>> y = rng.negative_binomial(3, 3 / (3 + np.exp(2 + 0.5 * X[:, 3])))
    >>> y[:5] = 900
    >>> model = pmt.RobustCountRegressor().fit(X, y)
    >>> np.flatnonzero(model.coef_), round(model.family_.size)
    (array([3]), 3)
    >>> model.set_aside_.index.tolist()
    [0, 1, 2, 3, 4]
    """

    def __init__(
        self,
        penalty: str | None = "lasso",
        *,
        penalty_factor: ArrayLike | None = None,
        family: str | Family = "auto",
        zeros: str = "data",
        guard: bool = True,
        standardize: str = "robust",
        tol: float = 1e-7,
        max_iter: int = 1000,
        verbose: bool | int = False,
    ) -> None:
        super().__init__(
            penalty,
            penalty_factor=penalty_factor,
            family=family,
            zeros=zeros,
            guard=guard,
            standardize=standardize,
            tol=tol,
            max_iter=max_iter,
            verbose=verbose,
        )

    def _provisional_family(self) -> Family:
        if count_size(self.family) == NO_COUNTS:
            raise ArgumentError(
                f"family={self.family!r} is not one of 'auto', 'poisson', 'negative_binomial' and "
                "pmt.NegativeBinomial(size). For other responses, use RobustRegressor."
            )
        return Poisson()
