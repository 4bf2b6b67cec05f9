"""Logarithms that vectorize, and the gamma function with its derivatives."""

from pmt._kernels.compiling.jit import inline_kernel, kernel
from pmt._kernels.compiling.simd import split_exponent

_LOG_2, _LOG_ROOT_2_PI = 0.6931471805599453, 0.9189385332046728
_ASYMPTOTIC = 10.0  # from here on, the series below are good to 1e-14


@inline_kernel
def log(x: float) -> float:
    """Return the logarithm of a positive, finite number, to a few units in the last place."""
    mantissa, exponent = split_exponent(x)
    t = (mantissa - 1.0) / (mantissa + 1.0)  # the mantissa's logarithm is 2 artanh t
    u = t * t
    high = 1 / 11 + u * (1 / 13 + u * (1 / 15 + u * (1 / 17 + u * (1 / 19))))
    series = 1.0 + u * (1 / 3 + u * (1 / 5 + u * (1 / 7 + u * (1 / 9 + u * high))))
    return exponent * _LOG_2 + 2.0 * t * series


@inline_kernel
def log1p(x: float) -> float:
    """Return log(1 + x), making up for the rounding of the sum."""
    whole = 1.0 + x
    return log(whole) + (x - (whole - 1.0)) / whole


@kernel
def gamma_terms(x: float) -> tuple[float, float, float]:
    """Return log Gamma(x), digamma and trigamma, by recurrence and Stirling's series."""
    factors, first, second = 1.0, 0.0, 0.0
    while x < _ASYMPTOTIC:
        r = 1.0 / x
        factors, first, second, x = factors * x, first - r, second + r * r, x + 1.0
    r, log_x = 1.0 / x, log(x)
    u = r * r
    rest = 1 / 12 - u * (1 / 360 - u * (1 / 1260 - u * (1 / 1680 - u * (1 / 1188))))
    value = (x - 0.5) * log_x - x + _LOG_ROOT_2_PI + r * rest - log(factors)
    rest = 1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u * (1 / 132))))
    first += log_x - 0.5 * r - u * rest
    rest = 1 / 6 - u * (1 / 30 - u * (1 / 42 - u * (1 / 30 - u * (5 / 66))))
    return value, first, second + r + 0.5 * u + r * u * rest
