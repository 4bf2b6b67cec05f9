"""Checks on single arguments. Each returns the value, or raises an error that names it."""

import math
from numbers import Integral, Real
from typing import TypeVar

import numpy as np

from pmt.arrays import FloatArray
from pmt.exceptions import ArgumentError

T = TypeVar("T")

_REAL, _WHOLE = (float, Real), (int, Integral)  # the built-in types are far quicker to test


def choice(name: str, value: object, allowed: tuple[T, ...]) -> T:
    """Return `value`, which must be one of `allowed`."""
    if value is None or isinstance(value, str | bool | np.bool_):
        for option in allowed:
            if option == value:
                return option
    raise ArgumentError(f"{name}={value!r} is not one of {', '.join(map(repr, allowed))}.")


def number(name: str, value: object, *, above: float) -> float:
    """Return `value`, which must be a finite number greater than `above`."""
    if isinstance(value, _REAL) and type(value) is not bool and above < float(value) < math.inf:
        return float(value)
    raise ArgumentError(f"{name}={value!r} must be a number greater than {above:g}.")


def whole_number(
    name: str, value: object, *, least: int, error: type[Exception] = ArgumentError
) -> int:
    """Return `value`, which must be a whole number. A config may spell one as 1e3."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, _WHOLE) and type(value) is not bool and least <= int(value) < 2**63:
        return int(value)
    raise error(f"{name}={value!r} must be a whole number of at least {least}.")


def verbosity(value: object) -> bool:
    """Return whether `verbose` asks for progress. As in scikit-learn, it may be a number."""
    if isinstance(value, (*_WHOLE, np.bool_)):
        return bool(value)
    raise ArgumentError(f"verbose={value!r} must be True, False or a whole number.")


def numbers(
    name: str,
    value: object,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    length: int | None = None,
    finite: bool = True,
) -> FloatArray:
    """Return one number, or several, as a vector. They must lie from `low` to `high`."""
    try:
        array = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        array = np.array([np.nan])
    inside = (np.isfinite(array) | (not finite)) & (array >= low) & (array <= high)
    if array.ndim == 1 and array.size and inside.all() and length in (None, array.size):
        return array
    several = f"{length} finite numbers" if finite else f"{length} numbers"
    wanted = "a number, or a sequence of numbers," if length is None else several
    if high < math.inf:
        wanted += f" from {low:g} to {high:g}"
    elif low > -math.inf:
        wanted += f" of at least {low:g}"
    shown = np.array2string(value, threshold=8) if isinstance(value, np.ndarray) else repr(value)
    raise ArgumentError(f"{name}={shown} must be {wanted}.")
