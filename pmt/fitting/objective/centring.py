"""The m function of Valdora and Yohai (2014), which makes MT Fisher consistent.

m(mu) minimises `E rho(t(Y) - m)` when Y has the mean mu. It is tabulated against eta.
"""

import functools
from dataclasses import dataclass

import numpy as np

from pmt._kernels.loops.residuals import Lookup
from pmt._kernels.solver.structures import Spline
from pmt.arrays import FloatArray
from pmt.exceptions import ArgumentError
from pmt.fitting.objective import splines
from pmt.fitting.objective.families import Binomial, Family
from pmt.fitting.objective.rho import Rho

_TRIMMING = 0.05  # the share of a distribution that the robust start takes for outlying
_CENTRING_DENSITY = 64  # nodes for each unit of eta
_NEWTON_STEPS, _NEWTON_TOL = 200, 1e-11
_LEAST_BEND = 0.2  # of psi'(0): keeps a Newton step short where E psi' is small or negative
_TRIALS_STEP = 1.1  # a row takes the m function of the nearest power of this, rounded
_ROUGHNESS = 0.1  # how far the slopes at two nodes may disagree with the rise between them


def probabilities(family: Family, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return, a row for each eta, responses, their probabilities and their scores."""
    y, log_mass, score = family.atoms(eta[:, None])
    mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    return y, mass / mass.sum(axis=1, keepdims=True), score


def _mean(mass: FloatArray, values: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->i", mass, values)


def _locate(rho: Rho, t: FloatArray, mass: FloatArray) -> FloatArray:
    """Minimise E rho(t - m) in each row, by Newton's method from the mean."""
    m = _mean(mass, t)
    open_rows = np.arange(len(m))
    for _ in range(_NEWTON_STEPS):
        psi, bend = rho.derivatives(t[open_rows] - m[open_rows, None])
        floor = _LEAST_BEND * rho.derivatives(np.zeros(1))[1]
        step = _mean(mass[open_rows], psi) / np.maximum(_mean(mass[open_rows], bend), floor)
        m[open_rows] += step
        open_rows = open_rows[np.abs(step) > _NEWTON_TOL * (1 + np.abs(m[open_rows]))]
        if not len(open_rows):
            return m
    return np.full(len(m), np.nan)


@dataclass(frozen=True)
class Centring:
    """s(eta) = m(mean(eta)), with what follows from the distribution of the residual t(y) - s."""

    spline: Spline
    central_range: Lookup  # the residuals' 2.5% and 97.5% points


def _central_range(t: FloatArray, mass: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return cuts halfway between each quantile and the next value beyond it."""
    order = np.argsort(t, axis=1, kind="stable")
    t, below = np.take_along_axis(t, order, 1), np.take_along_axis(mass, order, 1).cumsum(axis=1)
    infinite, rows = np.full((len(t), 1), np.inf), np.arange(len(t))
    cuts = np.hstack([-infinite, (t[:, 1:] + t[:, :-1]) / 2, infinite])
    first, last = (below < _TRIMMING / 2).sum(axis=1), (below < 1 - _TRIMMING / 2).sum(axis=1)
    return cuts[rows, first], cuts[rows, last + 1]


@functools.lru_cache(maxsize=256)
def centring(family: Family, rho: Rho) -> Centring:
    """Tabulate the m function."""
    grid = splines.nodes(family.tails(), _CENTRING_DENSITY)
    y, mass, score = probabilities(family, grid)
    t = family.transform(y)
    m = _locate(rho, t, mass)
    u = t - m[:, None]
    psi, bend = rho.derivatives(u)
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = _mean(mass, psi * score) / _mean(mass, bend)  # differentiate E psi(t - m) = 0
    rise = np.diff(m) * _CENTRING_DENSITY
    is_smooth = np.all(np.abs(slope[1:] + slope[:-1] - 2 * rise) < _ROUGHNESS * rise)
    if not (np.all(slope > 0) and is_smooth):
        raise ArgumentError(
            f"c={rho.c:g} is too small for {family}: the m function is not smooth and increasing. "
            "Use a larger c."
        )
    return Centring(
        spline=splines.hermite(m, slope, family.tails(), _CENTRING_DENSITY),
        central_range=Lookup(np.array(_central_range(u, mass)), grid[0], _CENTRING_DENSITY),
    )


def centrings_by_trials(trials: FloatArray, rho: Rho) -> tuple[Spline, FloatArray]:
    """Return the m functions of binomial rows, side by side in one spline, and where each row's is.

    The places are three rows, as `solver.loss.look_up_centres` reads them. Up to 12 trials, each
    number has its own function. Beyond, that of a number within 5% is scaled by the root of their
    ratio, which moves m by less than 0.02 standard deviations.
    """
    nearest = np.rint(_TRIALS_STEP ** np.rint(np.log(np.maximum(trials, 1)) / np.log(_TRIALS_STEP)))
    numbers, which = np.unique(nearest.astype(int), return_inverse=True)
    tables = [centring(Binomial(number), rho).spline.pieces for number in numbers.tolist()]
    widths = np.array([len(table) for table in tables]) / _CENTRING_DENSITY
    middles, edges = widths.cumsum() - widths / 2, widths / 2 - 1 / _CENTRING_DENSITY
    spline = Spline(np.vstack(tables), np.zeros((2, 6)), float(_CENTRING_DENSITY))
    return spline, np.array([middles[which], edges[which], np.sqrt(trials / nearest)])
