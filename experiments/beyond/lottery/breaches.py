"""Ways in which a design of the lottery breaks the model's assumptions, and keeps its mean."""

import numpy as np
from scipy import signal, special

from pmt.arrays import FloatArray

BREACHES = ("none", "long tail", "noisier group", "groups", "time", "weights")
CHANCES = (0.55, 0.13, 0.08, 0.08, 0.08, 0.08)
_BLOCKS = 30  # groups, or stretches of time


def blocks(n: int) -> np.ndarray:
    """Number the rows of a sample by their group, or their stretch of time."""
    return np.arange(n) * _BLOCKS // n


def share_columns(values: FloatArray, n: int) -> None:
    """Make every other variable constant within the blocks of the first n rows."""
    values[:n, ::2] = values[np.searchsorted(blocks(n), blocks(n)), ::2]


def fit_arguments(rng: np.random.Generator, breach: str, n: int) -> dict[str, FloatArray]:
    """Return what a user would tell `fit` of the rows."""
    known = {
        "groups": {"groups": blocks(n)},
        "time": {"time": np.arange(n)},
        "weights": {"sample_weight": rng.lognormal(0, 0.7, n)},
    }
    return known.get(breach, {})


def _shared_effect(rng: np.random.Generator, breach: str, n: int, rows: int) -> FloatArray:
    """Draw standard normal effects, of which the first n depend on each other."""
    effect = rng.normal(size=rows)
    if breach == "groups":
        effect[:n] = effect[blocks(n)]
    else:
        link = np.exp(-_BLOCKS / n)
        effect[:n] = signal.lfilter([np.sqrt(1 - link**2)], [1, -link], effect[:n])
    return effect


def _long_tailed(rng: np.random.Generator, n: int) -> FloatArray:
    """Draw lognormal, Wald or Weibull numbers with a mean of 1."""
    log_sd, shape = rng.uniform(0.6, 1.3), rng.uniform(0.6, 1)
    draws = [
        rng.lognormal(-(log_sd**2) / 2, log_sd, n),
        rng.wald(1, shape, n),
        rng.weibull(shape, n) / special.gamma(1 + 1 / shape),
    ]
    return draws[rng.integers(len(draws))]


def responses(
    rng: np.random.Generator, family: str, breach: str, eta: FloatArray, n: int
) -> FloatArray | None:
    """Draw responses for a sample of n rows and then new ones; None if the usual ones will do."""
    rows, is_dependent = len(eta), breach in ("groups", "time")
    if breach in ("none", "weights") or (family == "binomial" and not is_dependent):
        return None
    effect = _shared_effect(rng, breach, n, rows) if is_dependent else rng.normal(size=rows)
    noise = np.sqrt(0.4) * effect + np.sqrt(0.6) * rng.normal(size=rows)
    if family == "binomial":
        return 1.0 * (eta > special.logit(special.ndtr(noise)))
    spread = np.where(eta > np.quantile(eta, 0.8), 1.6, 0.4) if breach == "noisier group" else 0.7
    factors = np.exp(spread * noise - np.square(spread) / 2)
    if breach == "long tail":
        factors = _long_tailed(rng, rows)
        noise, spread = (factors - 1) / factors.std(), 0.7
    if family == "gaussian":
        return eta + spread / 0.7 * noise
    return rng.poisson(np.exp(eta) * factors) * 1.0 if family == "counts" else np.exp(eta) * factors
