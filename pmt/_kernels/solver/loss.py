"""Row-wise losses: value, slope in eta, and the non-negative curvature used as a weight.

This is the only file of the solver that tells the losses apart. Every vector has shape (n,), and
`data` has a row of that length for each quantity that a loss keeps about the responses.
"""

from pmt._kernels.compiling.entries import entry
from pmt._kernels.compiling.hints import Table, Vector
from pmt._kernels.compiling.jit import inline_kernel, kernel
from pmt._kernels.compiling.simd import (
    WIDTH,
    fma,
    load,
    locate,
    multiply,
    power_of_two,
    splat,
    store,
    subtract,
    total,
)
from pmt._kernels.solver.kinds import (
    BISQUARE,
    BOUNDED_GAMMA,
    GAMMA,
    HUBER,
    LOGISTIC,
    POISSON,
    QUASI,
    SMOOTH,
)
from pmt._kernels.solver.linalg import dot
from pmt._kernels.solver.structures import CURVATURE, ETA, SLOPE, VALUE, BoundLoss, Spline
from pmt.arrays import FloatArray

_ETA_LIMIT = 200.0  # exponents are clipped here, so that sums and squares stay finite
_LONGEST_GAMMA_STEP = 8.0  # in eta: from above, the way back takes a step for each unit
_ROUNDER = 1.5 * 2.0**52  # adding this rounds a double to a whole number, held in its low bits
_LOG2_E = 1.4426950408889634
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # log 2, in two parts


@inline_kernel
def is_deviance(kind: int) -> bool:
    """Tell whether the loss is a difference of large terms, whose rounding error it inherits."""
    return (
        kind == POISSON
        or kind == LOGISTIC
        or kind == GAMMA
        or kind == BOUNDED_GAMMA
        or kind == QUASI
    )


@inline_kernel
def exp(x: float) -> float:
    """Return exp(x) to a few units in the last place. Unlike the C library's, it vectorizes."""
    x = min(max(x, -_ETA_LIMIT), _ETA_LIMIT)
    shifted = x * _LOG2_E + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LOG_2_HIGH) - k * _LOG_2_LOW
    high = 1 / 40320 + r * (
        1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
    )
    middle = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * high)))
    return (1.0 + r * (1.0 + r * (0.5 + r * (1 / 6 + r * middle)))) * power_of_two(shifted)


@inline_kernel
def _log1p(x: float) -> float:
    """Return log(1 + x) for x from 0 to 1, as 2 artanh(x / (2 + x)). It vectorizes too."""
    t = x / (2.0 + x)
    square, series = t * t, 0.0
    for k in range(33, 0, -2):  # the next term is below 1e-17
        series = series * square + 1.0 / k
    return 2.0 * t * series


@entry
def look_up(spline: Spline, eta: Vector, value: Vector, slope: Vector) -> None:
    """Evaluate a tabulated function and its derivative. The arrays are padded."""
    pieces, tails, density = spline.pieces, spline.tails, spline.pieces_per_unit
    low, count = tails[0, 0], float(len(pieces))
    whole = len(eta) if count > 0.0 else 0
    scale, missed = splat(density), splat(0.0)
    for i in range(0, whole, WIDTH):
        wanted = multiply(subtract(load(eta, i), splat(low)), scale)
        found, t, c0, c1, c2, c3 = locate(pieces, wanted)
        missed = fma(subtract(wanted, found), subtract(wanted, found), missed)
        inner = fma(t, c3, c2)
        middle = fma(t, inner, c1)
        store(value, i, fma(t, middle, c0))
        store(slope, i, multiply(scale, fma(t, fma(t, c3, inner), middle)))
    for i in range(whole if total(missed) == 0.0 else 0, len(eta)):
        position = (eta[i] - low) * density
        if not 0.0 <= position < count:
            side = int(position > 0.0)
            growth = tails[side, 3] * exp(0.5 * eta[i])
            gap = tails[side, 4] * exp(-tails[side, 5] * abs(eta[i] - tails[side, 0]))
            value[i] = tails[side, 1] + tails[side, 2] * eta[i] + growth + gap
            slope[i] = tails[side, 2] + 0.5 * growth + (1 - 2 * side) * tails[side, 5] * gap


@entry
def look_up_centres(loss: BoundLoss, eta: Vector, value: Vector, slope: Vector) -> None:
    """Evaluate the m function of a transformed loss, and its derivative.

    With trials that vary by row, the spline holds several m functions side by side. `data` then
    has, after t(y), the position of each row's function, its half-width, and a factor for it.
    """
    if len(loss.data) == 1:
        look_up(loss.spline, eta, value, slope)
        return
    position, edge, factor = loss.data[1], loss.data[2], loss.data[3]
    for i in range(len(eta)):
        value[i] = position[i] + min(max(eta[i], -edge[i]), edge[i])
    look_up(loss.spline, value, value, slope)
    for i in range(len(eta)):
        value[i] *= factor[i]
        slope[i] *= factor[i] * (abs(eta[i]) < edge[i])


@kernel
def _bounded(
    t: FloatArray, c: float, smooth: bool, value: FloatArray, slope: FloatArray, curve: FloatArray
) -> None:
    """rho(t - s), given s in `value` and s' in `slope`. The weight is s'^2 psi(u) / u.

    This is the MT loss of Valdora and Yohai (2014), with Tukey's bisquare or its smooth variant.
    """
    inverse = 1.0 / (c * c)
    scale = (8.0 if smooth else 6.0) * inverse
    for i in range(len(t)):
        u, derivative = t[i] - value[i], slope[i]
        inside = max(1.0 - u * u * inverse, 0.0)
        power = inside * inside * (inside if smooth else 1.0)
        value[i] = 1.0 - power * inside
        slope[i] = -scale * power * derivative * u
        curve[i] = scale * power * derivative * derivative


@kernel
def _squares(t: FloatArray, value: FloatArray, slope: FloatArray, curve: FloatArray) -> None:
    """(t - s)^2, given s in `value` and s' in `slope`."""
    for i in range(len(t)):
        u, derivative = t[i] - value[i], slope[i]
        value[i] = u * u
        slope[i] = -2.0 * derivative * u
        curve[i] = 2.0 * derivative * derivative


@kernel
def _huber(
    t: FloatArray, c: float, value: FloatArray, slope: FloatArray, curve: FloatArray
) -> None:
    """Like `_squares` within c of zero, and linear beyond (Huber, 1964)."""
    for i in range(len(t)):
        u, derivative = t[i] - value[i], slope[i]
        weight = c / max(abs(u), c)
        value[i] = weight * (2.0 - weight) * u * u
        slope[i] = -2.0 * weight * derivative * u
        curve[i] = 2.0 * weight * derivative * derivative


@kernel
def _poisson(
    data: FloatArray, eta: FloatArray, value: FloatArray, slope: FloatArray, curve: FloatArray
) -> None:
    """Half the Poisson deviance. `data` holds y and log y."""
    y, log_y = data[0], data[1]
    for i in range(len(eta)):
        mu = exp(eta[i])
        value[i] = mu * max(1.0, eta[i] - _ETA_LIMIT) - y[i] - y[i] * (eta[i] - log_y[i])
        slope[i] = mu - y[i]
        curve[i] = mu


@kernel
def _logistic(data: FloatArray, shift: float, eta: FloatArray, rows: FloatArray) -> None:
    """Half the (negative) binomial deviance. `data` holds successes, failures and the minimum."""
    for i in range(len(eta)):
        z = eta[i] - shift
        small = exp(-abs(z))
        common, larger = _log1p(small), 1.0 / (1.0 + small)
        p, q = (small * larger, larger) if z < 0.0 else (larger, small * larger)
        successes, failures = data[0, i], data[1, i]
        value = successes * (common + max(-z, 0.0)) + failures * (common + max(z, 0.0))
        rows[VALUE, i] = value - data[2, i]
        rows[SLOPE, i] = failures * p - successes * q
        rows[CURVATURE, i] = (successes + failures) * p * q


@kernel
def _gamma(log_y: FloatArray, shape: float, eta: FloatArray, rows: FloatArray) -> None:
    """Half the gamma deviance, with the expected curvature; more, where y is far above its mean."""
    for i in range(len(eta)):
        ratio = exp(log_y[i] - eta[i])
        rows[VALUE, i] = shape * (ratio - 1.0 - (log_y[i] - eta[i]))
        rows[SLOPE, i] = shape * (1.0 - ratio)
        rows[CURVATURE, i] = shape * max(1.0, ratio / _LONGEST_GAMMA_STEP)


@kernel
def _bound(rows: FloatArray) -> None:
    """Replace a loss d by the bisquare's `1 - (1 - min(d, 1))^3`, with its slope and curvature."""
    for i in range(rows.shape[1]):
        inside = max(1.0 - rows[VALUE, i], 0.0)
        rows[VALUE, i] = 1.0 - inside * inside * inside
        rows[SLOPE, i] *= 3.0 * inside * inside
        rows[CURVATURE, i] *= 3.0 * inside * inside


@kernel
def _quasi(
    data: FloatArray,
    c: float,
    eta: FloatArray,
    value: FloatArray,
    slope: FloatArray,
    curve: FloatArray,
) -> None:
    """Half the robust quasi-deviance of Cantoni and Ronchetti (2001).

    Its consistency term comes in `value` and `slope`. With v = sqrt(mu), Huber's part is Poisson's
    loss while the Pearson residual is within c, and linear in v beyond. `data` holds y, the range
    of eta within c (centred on log y), and the consistency term at mu = y.
    """
    for i in range(len(eta)):
        y, v = data[0, i], exp(0.5 * eta[i])
        inner = min(max(eta[i], data[1, i]), data[2, i])
        w = exp(0.5 * inner)
        poisson = w * w - y - y * (inner - 0.5 * (data[1, i] + data[2, i]))
        value[i] += poisson + 2.0 * c * abs(v - w) - data[3, i]
        curve[i] = v * v
        raw = y - v * v
        weight = min(1.0, c * v / (abs(raw) + 1e-300))
        slope[i] -= weight * raw
        curve[i] *= weight


@entry
def evaluate(loss: BoundLoss, rows: Table) -> float:
    """Fill `rows` (4, n) from `rows[ETA]`, and return the mean loss.

    The slope and the curvature are multiplied by the rows' weights; the value is not.
    """
    eta, value, slope, curve = rows[ETA], rows[VALUE], rows[SLOPE], rows[CURVATURE]
    if loss.kind == POISSON:
        _poisson(loss.data, eta, value, slope, curve)
    elif loss.kind == LOGISTIC:
        _logistic(loss.data, loss.constant, eta, rows)
    elif loss.kind == GAMMA or loss.kind == BOUNDED_GAMMA:
        _gamma(loss.data[0], loss.constant, eta, rows)
        if loss.kind == BOUNDED_GAMMA:
            _bound(rows)
    elif loss.kind == QUASI:
        look_up(loss.spline, eta, value, slope)
        _quasi(loss.data, loss.constant, eta, value, slope, curve)
    else:
        look_up_centres(loss, eta, value, slope)
        if loss.kind == BISQUARE or loss.kind == SMOOTH:
            _bounded(loss.data[0], loss.constant, loss.kind == SMOOTH, value, slope, curve)
        elif loss.kind == HUBER:
            _huber(loss.data[0], loss.constant, value, slope, curve)
        else:
            _squares(loss.data[0], value, slope, curve)
    for i in range(0, len(eta), WIDTH):
        weights = load(loss.weights, i)
        store(slope, i, multiply(weights, load(slope, i)))
        store(curve, i, multiply(weights, load(curve, i)))
    return dot(value, loss.weights, len(eta))
