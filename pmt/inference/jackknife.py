"""The variance of an estimate from the differences between rows or groups: HC2 and CR2.

Everything is in whitened coordinates. `Q` is an orthonormal basis of the weighted columns, so under
the model the estimate in any unit direction of its space has a variance of 1. A `VarianceEstimate`
says what the variance is if less is assumed.

References
----------
Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression with multi-stage
samples. Survey Methodology 28, 169-181.
Rao and Scott (1984). On chi-squared tests for multiway contingency tables with cell proportions
estimated from survey data. Annals of Statistics 12, 46-60.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmt.arrays import FloatArray, IntArray

_ALONE = 1 - 1e-6  # a leverage from which a unit fits itself, and its residual says nothing
_CORRELATED_GROUPS = 100
_MOST_UNSEEN = 0.25  # of an estimate's variance, in groups that fit themselves


class VarianceEstimate(NamedTuple):
    """The mean variance in some directions, with the degrees of freedom of an F test on them."""

    variance: float
    directions: float
    df: float


UNKNOWN = VarianceEstimate(np.nan, np.nan, np.nan)


@dataclass(frozen=True)
class Whitened:
    """A linearized fit: each estimate is a weighted sum of the `residuals`.

    Under the model they have the `variances`. An effect that rows share on the scale of the linear
    predictor enters them by the `loadings`.
    """

    Q: FloatArray  # (rows, rank)
    residuals: FloatArray
    variances: FloatArray
    loadings: FloatArray
    counts: FloatArray

    @property
    def df(self) -> float:
        """The number of rows that the fit leaves over."""
        return float(self.counts.sum() - self.Q.shape[1])

    def merged(self) -> "Whitened":
        """Make one row of each row's copies, which is exact where they are in one unit anyway."""
        if (self.counts == 1).all():
            return self
        root = np.sqrt(self.counts)
        return replace(
            self,
            Q=self.Q * root[:, None],
            residuals=self.residuals * root,
            loadings=self.loadings * root,
            counts=np.ones(len(root)),
        )


def _rotated(rows: Whitened, groups: IntArray) -> tuple[Whitened, IntArray]:
    """Rotate each group's rows so that they are orthogonal; then each has a leverage of its own."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    starts, parts = sizes.cumsum() - sizes, []
    for size in np.unique(sizes[sizes > 0]):
        of_size = np.flatnonzero(sizes == size)
        members = order[starts[of_size, None] + np.arange(size)]
        left, lengths, right = np.linalg.svd(rows.Q[members], full_matrices=False)
        parts.append(
            (
                (lengths[..., None] * right).reshape(-1, rows.Q.shape[1]),
                np.einsum("gmk,gm->gk", left, rows.residuals[members]).ravel(),
                np.einsum("gmk,gm->gk", left**2, rows.variances[members]).ravel(),
                np.einsum("gmk,gm->gk", left, rows.loadings[members]).ravel(),
                np.repeat(of_size, lengths.shape[1]),
            )
        )
    Q, residuals, variances, loadings, codes = map(np.concatenate, zip(*parts, strict=True))
    return Whitened(Q, residuals, variances, loadings, np.ones(len(Q))), codes


class Jackknife:
    """The sandwich over rows or `groups`, with each residual freed of its own pull on the fit."""

    def __init__(self, rows: Whitened, groups: IntArray | None) -> None:
        self.most_df, self.starts = rows.df, None
        if groups is not None:
            rows, codes = _rotated(rows.merged(), groups)
            self.starts = np.flatnonzero(np.diff(codes, prepend=-1))
        self.rows, self.leverage = rows, np.einsum("ij,ij->i", rows.Q, rows.Q)
        self.is_seen = self.leverage < _ALONE
        self.left = np.where(self.is_seen, 1 - self.leverage, np.inf)
        self.residuals = rows.residuals / np.sqrt(self.left)
        self.counts = rows.counts if self.starts is None else np.ones(len(self.starts))

    def _by_unit(self, values: FloatArray) -> FloatArray:
        return values if self.starts is None else np.add.reduceat(values, self.starts)

    def _scores(self, directions: FloatArray) -> FloatArray:
        """Return each unit's part in the estimates, such that S'S is their covariance."""
        parts = self.rows.Q @ directions
        parts *= (self.residuals * np.sqrt(self.rows.counts))[:, None]
        return self._by_unit(parts)

    def covariance(self, directions: FloatArray) -> FloatArray:
        """Return the covariance of the estimates in these directions."""
        scores = self._scores(directions)
        return scores.T @ scores

    def _satterthwaite(self, weights: FloatArray, expected: FloatArray) -> float:
        """Return Bell and McCaffrey's degrees of freedom, tr(C)^2 / tr(C^2).

        C is the covariance of the groups' scores under the model, with the diagonal `expected`.
        The fit correlates the groups. That counts only among those with the most variance.
        """
        assert self.starts is not None
        rows, groups = (
            self.rows,
            np.repeat(np.arange(len(expected)), np.diff([*self.starts, len(weights)])),
        )
        is_large = np.zeros(len(expected), bool)
        is_large[np.argsort(-expected)[:_CORRELATED_GROUPS]] = True
        taken = np.flatnonzero(is_large[groups])
        Q, starts = rows.Q[taken], np.flatnonzero(np.diff(groups[taken], prepend=-1))
        factors = np.sqrt(rows.variances[taken] / self.left[taken])
        pulls = (np.add.reduceat(Q * (factors * w)[:, None], starts) for w in weights[taken].T)
        covariances = np.sum([pull @ pull.T for pull in pulls], axis=0)
        np.fill_diagonal(covariances, 0)
        return float(
            expected.sum() ** 2 / max(expected @ expected + np.sum(covariances**2), 1e-300)
        )

    def estimate(self, directions: FloatArray) -> VarianceEstimate:
        """Estimate the mean variance in orthonormal `directions` (rank, q), by HC2 or CR2.

        For groups, the degrees of freedom are Satterthwaite's. For rows they are the effective
        number, by their expected shares of the variance, less what the fit takes from them. A row
        that fits itself gets the model's variance.
        """
        rows, weights = self.rows, self.rows.Q @ directions
        shares = rows.variances * np.einsum("ij,ij->i", weights, weights)
        unseen, total = rows.counts @ (shares * ~self.is_seen), rows.counts @ shares
        if self.starts is not None and unseen > _MOST_UNSEEN * total:
            return UNKNOWN
        shares *= self.is_seen
        if self.starts is None:
            taken = rows.counts @ (shares * self.leverage) / max(total - unseen, 1e-300)
            df = (1 - taken) * total**2 / max(rows.counts @ shares**2, 1e-12 * total**2, 1e-300)
        else:
            df = self._satterthwaite(weights, self._by_unit(shares))

        scores, q = self._scores(directions), directions.shape[1]
        sizes = np.einsum("ij,ij->i", scores, scores)
        effective = 1.0
        if q > 1:  # from products of different units, which noise does not inflate
            same_unit = sizes @ (sizes / self.counts)
            crossed = max(np.sum((scores.T @ scores) ** 2) - same_unit, 1e-300)
            effective = float(np.clip((sizes.sum() ** 2 - same_unit) / crossed, 1, q))
        df = min(max(df, 1.0), self.most_df)
        return VarianceEstimate(float(sizes.sum() + unseen) / q, effective, float(df))
