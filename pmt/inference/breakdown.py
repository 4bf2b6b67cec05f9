"""The paper's bound on the breakdown point."""

import numpy as np
from numpy.typing import ArrayLike

from pmt.fitting.objective import centring, splines
from pmt.fitting.objective.families import Family, resolve_family
from pmt.fitting.objective.losses import mt_loss

_MOST_MEANS = 2000  # the bound averages over this many quantiles of the means
_FLAT_LOSS_ETA = 25.0  # further out, the expected loss no longer changes


def breakdown_bound(
    mean: ArrayLike, family: str | Family = "poisson", c: float | None = None, rho: str = "bisquare"
) -> float:
    """Return the paper's lower bound on the asymptotic breakdown point of MT.

    With d the rise in expected loss when every mean moves to the edge of its range, the bound is
    d / (1 + d). It is near 1/2 for large counts, and small where most counts are 0.

    Parameters
    ----------
    mean : array-like
        Means of the response over a sample of covariates, such as `model.predict(X)`.
    family, c, rho
        As in `MTRegressor`.

    Examples
    --------
    >>> import pmt
    >>> round(pmt.breakdown_bound([20.0, 50.0]), 2)
    0.47
    """
    loss = mt_loss(resolve_family(family), c, rho)
    with np.errstate(divide="ignore", invalid="ignore"):
        eta = loss.family.link(np.asarray(mean, dtype=float).ravel())
    if not eta.size or np.isnan(eta).any():
        raise ValueError(f"mean must hold at least one possible mean of {loss.family}.")
    if len(eta) > _MOST_MEANS:
        eta = np.quantile(eta, (np.arange(_MOST_MEANS) + 0.5) / _MOST_MEANS, method="inverted_cdf")
    eta = np.clip(eta, -_FLAT_LOSS_ETA, _FLAT_LOSS_ETA)
    y, mass, _ = centring.probabilities(loss.family, eta)
    t = loss.family.transform(y)
    centre = splines.interpolate(loss.centring.spline, eta)[0]
    ends = [
        np.inf if tail.slope or tail.root else tail.level or 0.0 for tail in loss.family.tails()
    ]
    at_edge = np.minimum(*(loss.rho.value(t - end) for end in ends))
    rise = np.mean(np.sum(mass * (at_edge - loss.rho.value(t - centre[:, None])), axis=1))
    return float(max(rise, 0.0) / (1 + max(rise, 0.0)))
