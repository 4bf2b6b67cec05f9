"""Penalties on one coefficient, as functions of its size t and the strength lam.

elastic net   lam (shape t + (1 - shape) t^2 / 2)             Zou and Hastie (2005)
SCAD          slope lam up to lam, falling linearly to 0 at shape * lam   Fan and Li (2001)
MCP           slope falling linearly from lam to 0 at shape * lam     Zhang (2010)
bridge        lam t^shape                                             Frank and Friedman (1993)

The sign penalty is not separable. The solver replaces it, at each step, by a lasso and a linear
term that agree with it to first order, so here it is a lasso (its shape is 1).

This is the only file of the solver that tells the penalties apart.
"""

import math

from pmt._kernels.compiling.jit import inline_kernel, kernel
from pmt.arrays import FloatArray

ELASTIC_NET, SCAD, MCP, BRIDGE, SIGN = range(5)  # pickled models hold these: only append

_TINY = 1e-100  # stands for zero under a negative power
_ENTRY_MARGIN = 1e-12  # keeps rounding from letting in a copy of a column that is already active
_ROOT_STEPS, _ROOT_TOL = 100, 1e-13  # for the bridge's proximal step, which takes about five


@inline_kernel
def is_smooth(kind: int, shape: float, lam: float) -> bool:
    """Tell whether the penalty has no corner at zero, and so selects nothing."""
    return is_quadratic(kind, shape, lam) or is_curved(kind, shape)


@inline_kernel
def is_curved(kind: int, shape: float) -> bool:
    """Tell whether the penalty is smooth but not quadratic, so that a Newton step may overshoot."""
    return kind == BRIDGE and shape > 1.0


@inline_kernel
def is_quadratic(kind: int, shape: float, lam: float) -> bool:
    """Tell whether the penalty is a ridge, or absent."""
    return lam == 0.0 or (kind == ELASTIC_NET and shape == 0.0)


@inline_kernel
def hides_descent(kind: int) -> bool:
    """Tell whether zero can be stationary although a jump away from it would pay."""
    return kind == BRIDGE


@inline_kernel
def factor_power(kind: int, shape: float) -> float:
    """Return the power of the strength to which `threshold` is proportional."""
    return 1.0 / (2.0 - shape) if kind == BRIDGE and shape < 1.0 else 1.0


@kernel
def value(kind: int, shape: float, lam: float, t: float) -> float:
    """Return the penalty."""
    if kind == SCAD:
        t = min(t, shape * lam)
        return lam * t - max(t - lam, 0.0) ** 2 / (2.0 * (shape - 1.0))
    if kind == MCP:
        t = min(t, shape * lam)
        return lam * t - t * t / (2.0 * shape)
    if kind == BRIDGE:
        return lam * t**shape
    return lam * t * (shape + 0.5 * (1.0 - shape) * t)


@kernel
def slope(kind: int, shape: float, lam: float, t: float) -> float:
    """Return the derivative from the right."""
    if lam == 0.0:
        return 0.0
    if kind == SCAD:
        return min(lam, max(shape * lam - t, 0.0) / (shape - 1.0))
    if kind == MCP:
        return max(lam - t / shape, 0.0)
    if kind == BRIDGE:
        return lam * shape * t ** (shape - 1.0)
    return lam * (shape + (1.0 - shape) * t)


@kernel
def convexity(kind: int, shape: float, lam: float, t: float) -> float:
    """Return the positive part of the second derivative."""
    if kind == ELASTIC_NET:
        return lam * (1.0 - shape)
    if kind == BRIDGE and shape > 1.0:
        return lam * shape * (shape - 1.0) * max(t, _TINY) ** (shape - 2.0)
    return 0.0


@kernel
def threshold(kind: int, shape: float, lam: float, h: float) -> float:
    """Return the gradient above which a zero coefficient moves, where the curvature is h."""
    if kind == BRIDGE and shape < 1.0:
        jump = (2.0 * lam * (1.0 - shape) / h) ** (1.0 / (2.0 - shape))
        return h * jump * (2.0 - shape) / (2.0 * (1.0 - shape))
    return slope(kind, shape, lam, 0.0)


@inline_kernel
def distance(kind: int, shape: float, lam: float, b: float, gradient: float) -> float:
    """Return the distance of minus the gradient from the subdifferential: 0 at an optimum."""
    pull = slope(kind, shape, lam, abs(b))
    if b == 0.0:
        return max(abs(gradient) - pull, 0.0)
    return abs(gradient + math.copysign(pull, b))


@kernel
def _bridge_prox(q: float, lam: float, h: float, z: float) -> float:
    """Solve `h (t - z) + lam q t^(q - 1) = 0` for t, unless zero is better."""
    if h * z <= threshold(BRIDGE, q, lam, h):
        return 0.0
    t = z if q <= 1.0 else min(z, (h * z / (lam * q)) ** (1.0 / (q - 1.0)))
    if t < 1e-300:
        return 0.0
    for _ in range(_ROOT_STEPS):  # convex in log t, so Newton's steps descend to the root
        pull = lam * q * t ** (q - 1.0)
        step = (h * (t - z) + pull) / (h * t + (q - 1.0) * pull)
        t *= math.exp(-step)
        if abs(step) < _ROOT_TOL:
            break
    return t


@kernel
def _folded_prox(kind: int, shape: float, lam: float, h: float, z: float) -> float:
    """SCAD and MCP are piecewise quadratic: compare the minimisers of the pieces."""
    knot = lam if kind == SCAD else 0.0
    bend = 1.0 / (shape - 1.0) if kind == SCAD else 1.0 / shape
    best = min(max(z - lam / h, 0.0), knot)
    middle = knot
    if h > bend:
        middle = min(max((h * z - lam - bend * knot) / (h - bend), knot), shape * lam)
    for t in (middle, max(z, shape * lam)):
        gain = value(kind, shape, lam, best) - value(kind, shape, lam, t)
        if gain > 0.5 * h * (t - best) * (t + best - 2.0 * z):
            best = t
    return best


@inline_kernel
def prox(kind: int, shape: float, lam: float, h: float, z: float) -> float:
    """Return the b that minimises `h (b - z)^2 / 2 + penalty(|b|)`."""
    if kind == ELASTIC_NET or kind == SIGN or lam == 0.0:
        beyond = h * abs(z) - lam * shape
        t = (
            beyond * (1.0 / (h + lam * (1.0 - shape)))
            if beyond > _ENTRY_MARGIN * lam * shape
            else 0.0
        )
    elif kind == BRIDGE:
        t = _bridge_prox(shape, lam, h, abs(z))
    else:
        t = _folded_prox(kind, shape, lam, h, abs(z))
    return math.copysign(t, z)


@kernel
def _norms(factors: FloatArray, b: FloatArray, k: int) -> tuple[float, float]:
    """Return the weighted l1 norm and the l2 norm of the penalized coefficients."""
    l1 = squares = 0.0
    for a in range(k):
        if factors[a] > 0.0:
            l1 += factors[a] * abs(b[a])
            squares += b[a] * b[a]
    return l1, max(math.sqrt(squares), _TINY)


@kernel
def local_strength(kind: int, alpha: float, factors: FloatArray, b: FloatArray, k: int) -> float:
    """Return the strength of the separable penalty that stands for this one at b[:k]."""
    return alpha / _norms(factors, b, k)[1] if kind == SIGN else alpha


@kernel
def add_linear_term(
    kind: int, strength: float, factors: FloatArray, b: FloatArray, k: int, gradient: FloatArray
) -> None:
    """Add to `gradient[:k]` the slope that the separable penalty of `local_strength` leaves out."""
    if kind == SIGN:
        l1, l2 = _norms(factors, b, k)
        for a in range(k):
            if factors[a] > 0.0:
                gradient[a] -= strength * (l1 / l2) * (b[a] / l2)


@kernel
def total(
    kind: int, shape: float, alpha: float, factors: FloatArray, b: FloatArray, k: int
) -> float:
    """Return the penalty of the first k coefficients."""
    if kind == SIGN:
        l1, l2 = _norms(factors, b, k)
        return alpha * l1 / l2
    result = 0.0
    for a in range(k):
        if b[a] != 0.0:
            result += value(kind, shape, alpha * factors[a], abs(b[a]))
    return result
