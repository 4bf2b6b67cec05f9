"""Functions of eta that are computed once, so that no fit sums a series or finds a root."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmt.families import Family, Tail
from pmt.rho import Rho
from pmt.solver.compiled import kernels
from pmt.solver.structures import Array, Table, padded

TRIMMING = 0.05
_DENSITY = 64  # nodes for each unit of eta
_QUASI_DENSITY = 1024  # that function has a kink wherever a count crosses Huber's bound


def interpolate(table: Table, eta: Array) -> tuple[Array, Array]:
    """Return a tabulated function and its derivative."""
    rows = np.zeros((3, padded(len(eta))))
    rows[0, : len(eta)] = eta
    kernels().interpolate(table, rows[0], rows[1], rows[2])
    return rows[1, : len(eta)], rows[2, : len(eta)]


def _grid(tails: tuple[Tail, Tail], density: int) -> Array:
    low, high = tails[0].edge, tails[1].edge
    return np.linspace(low, high, round((high - low) * density) + 1)


def _hermite(value: Array, slope: Array, tails: tuple[Tail, Tail], density: int) -> Table:
    rise, left, right = np.diff(value), slope[:-1] / density, slope[1:] / density
    pieces = np.column_stack(
        [value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    )
    rows = []
    for tail, end, sign in zip(tails, (0, -1), (1, -1), strict=True):
        rest = value[end] - tail.slope * tail.edge - tail.root * np.exp(tail.edge / 2)
        if tail.level is None:
            gap = sign * (slope[end] - tail.slope) / tail.rate
        else:
            gap = rest - tail.level
        level = rest - gap if tail.level is None else tail.level
        rows.append([tail.edge, level, tail.slope, tail.root, gap, tail.rate])
    return Table(pieces, np.array(rows), float(density))


def distribution(family: Family, eta: Array) -> tuple[Array, Array, Array]:
    """Return, a row for each eta, transformed values, their probabilities and their scores."""
    y, log_mass, score = family.atoms(eta[:, None])
    mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    return family.transform(y), mass / mass.sum(axis=1, keepdims=True), score


def _mean(mass: Array, values: Array) -> Array:
    return np.einsum("ij,ij->i", mass, values)


def _locate(rho: Rho, t: Array, mass: Array) -> Array:
    """Minimise E rho(t - m) in each row, by Newton's method from the mean."""
    m = _mean(mass, t)
    open_rows = np.arange(len(m))
    for _ in range(200):
        psi, bend = rho.derivatives(t[open_rows] - m[open_rows, None])
        floor = 0.2 * rho.derivatives(np.zeros(1))[1]
        step = _mean(mass[open_rows], psi) / np.maximum(_mean(mass[open_rows], bend), floor)
        m[open_rows] += step
        open_rows = open_rows[np.abs(step) > 1e-11 * (1 + np.abs(m[open_rows]))]
        if not len(open_rows):
            return m
    return np.full(len(m), np.nan)


@dataclass(frozen=True)
class Centring:
    """s(eta) = m(mean(eta)), with what follows from the distribution of the residual t(y) - s."""

    table: Table
    kappa: float  # 2 E psi' / E psi^2: puts the loss on the deviance scale
    grid: Array
    lowest: Array  # residuals between these two lie in the central 95% of the distribution
    highest: Array

    def is_central(self, residual: Array, eta: Array) -> Array:
        """Tell which responses lie between the 2.5% and 97.5% quantiles, at the nearest node."""
        node = np.minimum(np.maximum(eta, self.grid[0]), self.grid[-1])
        node = ((node - self.grid[0]) * _DENSITY + 0.5).astype(int)
        return (residual >= self.lowest[node]) & (residual <= self.highest[node])


def _central_range(t: Array, mass: Array) -> tuple[Array, Array]:
    """Return cuts halfway between each quantile and the next value beyond it."""
    order = np.argsort(t, axis=1, kind="stable")
    t, below = np.take_along_axis(t, order, 1), np.take_along_axis(mass, order, 1).cumsum(axis=1)
    infinite, rows = np.full((len(t), 1), np.inf), np.arange(len(t))
    cuts = np.hstack([-infinite, (t[:, 1:] + t[:, :-1]) / 2, infinite])
    first, last = (below < TRIMMING / 2).sum(axis=1), (below < 1 - TRIMMING / 2).sum(axis=1)
    return cuts[rows, first], cuts[rows, last + 1]


@functools.lru_cache(maxsize=64)
def centring(family: Family, rho: Rho) -> Centring:
    """Tabulate the m function, which makes the estimator Fisher consistent."""
    grid = _grid(family.tails(), _DENSITY)
    t, mass, score = distribution(family, grid)
    m = _locate(rho, t, mass)
    u = t - m[:, None]
    psi, bend = rho.derivatives(u)
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = _mean(mass, psi * score) / _mean(mass, bend)  # differentiate E psi(t - m) = 0
    rise = np.diff(m) * _DENSITY
    if not (np.all(slope > 0) and np.all(np.abs(slope[1:] + slope[:-1] - 2 * rise) < 0.1 * rise)):
        raise ValueError(
            f"c={rho.c:g} is too small for {family}: the m function is not smooth and increasing. "
            "Use a larger c."
        )
    at = np.argmin(np.abs(grid - family.reference_eta))
    kappa = 2 * (mass[at] @ bend[at]) / (mass[at] @ psi[at] ** 2)
    table = _hermite(m, slope, family.tails(), _DENSITY)
    return Centring(table, float(kappa), grid, *_central_range(u, mass))


def _expected_huber(mu: Array, c: float) -> Array:
    """Return sqrt(mu) E psi((Y - mu) / sqrt(mu)), for a Poisson Y and Huber's psi."""
    root = np.sqrt(mu)
    low, high = np.floor(mu - c * root), np.floor(mu + c * root)

    def mass(k: Array) -> Array:
        return np.exp(k * np.log(mu) - mu - special.gammaln(np.maximum(k + 1, 0)))

    below = np.where(low >= 0, special.pdtr(np.maximum(low, 0), mu), 0.0)
    return c * root * (special.pdtrc(high, mu) - below) + mu * (mass(low) - mass(high))


@functools.lru_cache(maxsize=8)
def quasi_correction(c: float) -> Table:
    """Tabulate the integral over eta of RQL's consistency correction."""
    limit = -c * np.exp(-c * c / 2) / np.sqrt(2 * np.pi) / 3  # from the skewness, at large means
    tails = Tail(-16.0, None), Tail(11.0, None, limit)
    slope = _expected_huber(np.exp(_grid(tails, 2 * _QUASI_DENSITY)), c)
    simpson = (slope[:-2:2] + 4 * slope[1::2] + slope[2::2]) / (6 * _QUASI_DENSITY)
    return _hermite(np.append(0.0, simpson.cumsum()), slope[::2], tails, _QUASI_DENSITY)
