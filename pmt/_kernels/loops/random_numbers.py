"""Random numbers for compiled code: SplitMix64 (Steele, Lea and Flood, 2014).

A generator is an array of one integer, which each draw advances.
"""

import math

import numpy as np

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@routine_entry
def uniform(rng: Indices) -> float:
    """Draw a number strictly between 0 and 1."""
    rng[0] += 1
    bits = np.uint64(rng[0]) * _STEP
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return (float((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@routine_entry
def normal(rng: Indices) -> float:
    """Draw a standard normal number."""
    return math.sqrt(-2.0 * math.log(uniform(rng))) * math.cos(math.tau * uniform(rng))


@routine_entry
def log_uniform(rng: Indices, low: float, high: float) -> float:
    """Draw a number whose log is uniform between those of `low` and `high`."""
    return low * math.exp(uniform(rng) * math.log(high / low))


@routine_entry
def accepts(rng: Indices, log_ratio: float) -> bool:
    """Decide on a Metropolis move with this ratio. NaN is refused."""
    return math.log(uniform(rng)) < log_ratio
