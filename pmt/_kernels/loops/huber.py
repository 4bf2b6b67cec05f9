"""A fit by Huber's loss, which is monotone: no row is ever given up on."""

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Vector
from pmt._kernels.loops.residuals import residual_quantile
from pmt._kernels.solver.fits import mean_loss, refit
from pmt._kernels.solver.structures import BoundProblem, Limits

_HUBER_SHARE = 0.25  # of the bisquare's c: about 1.2 standard deviations
_NARROWING = 0.2  # Huber's c falls by this factor at a time, since a far narrower loss crawls
_FRACTION, _LASSO_ROUNDS = 0.3, 6  # a lasso on wide data falls by this factor, so many times


@routine_entry
def huber_fit(
    mt: BoundProblem, huber: BoundProblem, beta: Vector, wide: bool, limits: Limits
) -> None:
    """Minimise Huber's loss on the support of `beta` (q,), in place. Its c is overwritten.

    1. Begin with c at the upper quartile of MT's absolute residuals.
    2. If the data are `wide`, let a few lassos find a support.
    3. Narrow c and refit, until it is as narrow as wanted.
    """
    mean_loss(mt, beta)
    c, narrowest, rounds = residual_quantile(mt, 0.75), _HUBER_SHARE * mt.loss.constant, 0
    while True:
        huber.loss.constant = c = max(narrowest, _NARROWING * c)
        selects, rounds = wide and rounds < _LASSO_ROUNDS, rounds + 1
        refit(huber, beta, _FRACTION if selects else 0.0, limits)
        if c == narrowest and not selects:
            return
