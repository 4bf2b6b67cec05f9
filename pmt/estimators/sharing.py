"""Reuse of work among estimators that are fitted to the same data."""

from pmt.fitting.search.data.memo import Memo


class SharedWork(Memo):
    """Lets several fits to the same arrays share their standardization, start and path.

    The results are the same as without it. The arrays must not change meanwhile, and the fits
    must not run at the same time.

    Attributes
    ----------
    seconds_reused : float
        Processor time that fits have been spared so far.

    Examples
    --------
    >>> import numpy as np, pmt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 5))
    >>> y = rng.poisson(np.exp(1 + X[:, 0]))
    >>> shared = pmt.SharedWork()
    >>> lasso = pmt.MTRegressor().fit(X, y, shared=shared)
    >>> relaxed = pmt.MTRegressor(relax=True).fit(X, y, shared=shared)
    """
