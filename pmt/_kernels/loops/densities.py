"""The likelihood of the rows at several values of one parameter, for `row_sampler`."""

import math

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Table, Vector
from pmt._kernels.loops.mixture import BoundCounts, log_mass
from pmt._kernels.loops.special import log
from pmt._kernels.loops.vectors import table, vector
from pmt._kernels.solver.loss import exp

TINY = 1e-300


@routine_entry
def count_masses(counts: BoundCounts, eta: Vector, shifts: Vector, dispersions: Vector) -> Table:
    """Return the negative binomial probability of each count, as an array of shape (variants, n).

    The variants are either `shifts` of the log means `eta` or `dispersions` (one over the size);
    the other of the two has one entry. A dispersion of 0 is Poisson.
    """
    result, shifted = table(max(len(shifts), len(dispersions)), len(eta)), vector(len(eta))
    for m in range(len(result)):
        shift, dispersion = shifts[m % len(shifts)], dispersions[m % len(dispersions)]
        for i in range(len(eta)):
            shifted[i] = eta[i] + shift
        logs = log_mass(counts, shifted, 1 / dispersion if dispersion > 0 else math.inf)
        masses = result[m]
        for i in range(len(eta)):
            masses[i] = exp(logs[i])
    return result


@routine_entry
def log_likelihoods(rest: Vector, shares: Vector, densities: Table, frequencies: Vector) -> Vector:
    """Return the log-likelihood of a mixture, for each variant of one of its parts.

    A row's likelihood is `rest + share * density`, and it counts `frequencies` times. The variants
    are either the `shares` or the rows of `densities` (variants, n); the other has one entry.
    """
    result = vector(max(len(shares), len(densities)))
    for m in range(len(result)):
        share, density, total = shares[m % len(shares)], densities[m % len(densities)], 0.0
        for i in range(len(rest)):
            total += frequencies[i] * log(max(rest[i] + share * density[i], TINY))
        result[m] = total
    return result
