"""The variance of an estimate if rows that are near in time share an effect.

The residuals are noise plus a stationary autoregressive process, as in Zeger (1988). A short series
says little about that process's strength and range. So the variance is averaged over a grid of
both, by their restricted likelihood, and its uncertainty gives the degrees of freedom. The
coordinates are those of `jackknife`.

References
----------
Zeger (1988). A regression model for time series of counts. Biometrika 75, 621-629.
"""

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

from pmt.arrays import FloatArray, IntArray
from pmt.inference.jackknife import VarianceEstimate, Whitened

_STRENGTHS = np.geomspace(0.003, 100, 10)  # the variance of the process over that of the noise
_RANGES = 8  # from half a usual step to a share of the whole span
_LONGEST = 0.2  # that share. A slower process is a trend; but several series may differ for good.


def _precision(links: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the two diagonals of the inverse correlation matrix, given those of neighbours."""
    gain = 1 / (1 - links**2)
    return np.append(1, gain) + np.append(gain - 1, 0), -links * gain


class Serial:
    """The variance under an autoregressive effect: one for all rows, or one for each `series`."""

    def __init__(self, rows: Whitened, time: FloatArray, series: IntArray | None = None) -> None:
        self.df, copies, rows = rows.df, rows.counts.sum(), rows.merged()
        owners = np.zeros(len(time)) if series is None else series
        points, codes = np.unique(np.column_stack([owners, time]), axis=0, return_inverse=True)
        gaps = np.where(np.diff(points[:, 0]) == 0, np.diff(points[:, 1]), np.inf)
        step = np.median(gaps[gaps < np.inf]) if (gaps < np.inf).any() else 1.0
        loadings = rows.loadings / np.sqrt(np.sum(rows.loadings**2) / copies)
        gather = sparse.csr_array((loadings, (codes.ravel(), np.arange(len(time)))))
        both = np.column_stack([rows.Q, rows.residuals])
        sums, masses, gram = np.asfortranarray(gather @ both), gather @ loadings, both.T @ both
        gram[-1, -1] += 1e-9  # a perfect fit has no residuals

        longest = np.ptp(time) * (_LONGEST if series is None else 1)
        self.shapes, log_likelihoods, scales = [], [], []
        for reach in np.geomspace(step / 2, max(longest, step), _RANGES):
            links = np.minimum(np.exp(-gaps / reach), 1 - 1e-9)
            diagonal, beside = _precision(links)
            correlated = lapack.dptsv(diagonal, beside, sums[:, :-1])[2]
            self.shapes.append(sums[:, :-1].T @ correlated)
            for strength in _STRENGTHS:  # Woodbury's identity leaves a tridiagonal system
                pivots, _, solved, _ = lapack.dptsv(
                    diagonal + strength * masses, beside, strength * sums
                )
                roots = lapack.dpotrf(gram - sums.T @ solved)[0].diagonal()
                logs = np.log(np.maximum(roots, 1e-150))
                volume = np.log(pivots).sum() + np.log1p(-(links**2)).sum() + 2 * logs[:-1].sum()
                log_likelihoods.append(-volume / 2 - self.df * logs[-1])
                scales.append(roots[-1] ** 2 / self.df)
        self.posterior = special.softmax(log_likelihoods).reshape(_RANGES, -1)
        self.scales = np.reshape(scales, self.posterior.shape)

    def covariance(self, directions: FloatArray) -> FloatArray:
        """Return the mean covariance of the estimates in these directions."""
        weights = self.posterior * self.scales
        shape = np.tensordot(weights @ _STRENGTHS, self.shapes, 1)
        return directions.T @ (weights.sum() * directions + shape @ directions)

    def estimate(self, directions: FloatArray) -> VarianceEstimate:
        """Match a scaled inverse chi-square to the mean and the variance of the log variance."""
        q = directions.shape[1]
        added = [np.sum(directions * (shape @ directions)) / q for shape in self.shapes]
        logs = np.log(np.maximum(self.scales * (1 + np.outer(added, _STRENGTHS)), 1e-300))
        mean = np.sum(self.posterior * logs)
        doubt = np.sum(self.posterior * (logs - mean) ** 2)
        effective = 1.0
        if q > 1:
            covariance = self.covariance(directions)
            effective = np.trace(covariance) ** 2 / np.sum(covariance**2)
        df = max(2 / (doubt + 2 / self.df), 1.0)
        return VarianceEstimate(float(np.exp(mean - doubt / 2)), float(effective), float(df))
