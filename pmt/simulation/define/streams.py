"""Random streams, and a check that this software still draws the same ones."""

import contextlib
import copy
import random
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pmt._runtime.parcels import OF_THE_PROCESS

# A checksum of NumPy's streams, one that only format 2 has, and one of the design's sample.
# None stands for a checksum that is not known.
Probe = Sequence[float | None]
_DEEPEST = 6  # levels of containers in which a sample's numbers are sought


def stream(seed: int, setting: str, *key: int) -> np.random.Generator:
    """Return the generator that belongs to a setting's name and these numbers, and to no others."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(setting.encode()), *key))
    return np.random.default_rng(sequence)


def seed_globals(first: int, second: int) -> None:
    """Make code reproducible that draws from NumPy's or Python's global generator."""
    np.random.seed(first)  # noqa: NPY002
    random.seed(second)


def deep_copy(thing: Any) -> Any:
    """Return a copy that still draws from the global generators, where the original does."""
    return copy.deepcopy(thing, {id(each): each for each in OF_THE_PROCESS.values()})


@contextlib.contextmanager
def globals_restored() -> Iterator[None]:
    """Leave the caller's global generators as they were."""
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(states[0])  # noqa: NPY002
        random.setstate(states[1])


def _numbers(thing: Any, depth: int = 0) -> Iterator[np.ndarray]:
    if hasattr(thing, "columns"):
        thing = [np.asarray(thing[name]) for name in thing.columns]
    if isinstance(thing, int | float) or hasattr(thing, "__array__"):
        if (values := np.ravel(thing)).dtype.kind in "biuf":
            yield values.astype(float)
    elif depth < _DEEPEST and not callable(thing):
        inner = thing if isinstance(thing, list | tuple | dict) else getattr(thing, "__dict__", ())
        for item in inner.values() if isinstance(inner, dict) else inner:
            yield from _numbers(item, depth + 1)


def checksum(sample: object) -> float:
    """Return a number that moves with any number in a sample, but hardly with their rounding."""
    values = np.concatenate([np.zeros(0), *_numbers(sample)])
    sizes = np.nan_to_num(np.log1p(np.abs(values)), nan=0.0, posinf=0.0)
    return float(sizes @ np.sqrt(np.arange(1, len(values) + 1)))


def numpy_checksum() -> float:
    """Return the first entry of a probe."""
    rng = stream(0, "probe", 0, 0, 0, 0)
    draws = rng.random(9), rng.standard_normal(9), rng.permutation(9), rng.integers(99, size=9)
    counts = rng.poisson(np.geomspace(0.1, 1e4, 30)), rng.gamma(np.geomspace(0.1, 100, 9))
    return checksum([*draws, *counts])


def same_stream(first: Probe, second: Probe) -> bool:
    """Compare two probes, allowing for the rounding of another processor."""
    pairs = zip(first, second, strict=False)
    return all(a is None or b is None or abs(a - b) <= 1e-9 * abs(a) for a, b in pairs)
