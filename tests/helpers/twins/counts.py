"""Where the compiled loops iterate to a maximum, these call SciPy's optimizers."""

import numpy as np
from scipy import optimize, special, stats


def log_mass(y, eta, size):
    mu = np.exp(eta)
    if np.all(size == np.inf):
        return stats.poisson.logpmf(y, mu)
    return stats.nbinom.logpmf(y, size, size / (size + mu))


def likelihood(counts, eta, size, share):
    regular = np.log1p(-share) + log_mass(counts.y, eta, size)
    return counts.weights @ np.logaddexp(regular, np.log(share) + counts.outlier_log_mass)


def mix(counts, eta, size):
    """Return the best share and its log-likelihood."""
    found = optimize.minimize_scalar(
        lambda share: -likelihood(counts, eta, size, share),
        bounds=(1e-12, 0.4),
        options={"xatol": 1e-8},
    )
    return found.x, -found.fun


def settle(counts, Z, offset, beta, size, share):
    """Return the highest log-likelihood near this point, for the coefficients of Z's rows."""

    def negative(theta):
        own = np.exp(theta[1]) if size < np.inf else size
        return -likelihood(counts, theta[2:] @ Z + offset, own, special.expit(theta[0]))

    start = [special.logit(max(share, 1e-12)), np.log(min(size, 1e6)), *beta]
    return -optimize.minimize(negative, start).fun


def contaminated_likelihood(counts, eta):
    y, highest = counts.y, -np.inf
    for multiple in (2.5, 3.5, 5, 7, 10, 14, 20):
        poissons = [stats.poisson.pmf(y, m * np.exp(eta)) for m in (1, multiple)]
        masses = np.array([*poissons, y == 0, np.exp(counts.outlier_log_mass)])
        shares = np.array([0.85, 0.1, 0.03, 0.02])
        for _ in range(20):
            shares *= masses @ (counts.weights / (shares @ masses)) / counts.n
            shares[1:] *= min(0.2 / shares[1:].sum(), 1)
            shares[0] = 1 - shares[1:].sum()
        highest = max(highest, counts.weights @ np.log(shares @ masses))
    return highest


def extended_likelihood(y, predictors, log_g):
    """Return each row's, with extra zeros and a size of its own."""
    eta, zeta, kappa, omega = predictors
    psi, e = special.expit(zeta), special.expit(omega)
    count = np.exp(log_mass(y, eta - np.log1p(-psi), np.exp(kappa)))
    return np.log((1 - e) * (psi * (y == 0) + (1 - psi) * count) + e * np.exp(log_g))
