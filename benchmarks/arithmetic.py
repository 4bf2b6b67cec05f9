"""How far the solver's hot loops are from the processor's limit for arithmetic."""

import timeit
from collections.abc import Callable, Iterator

import numba
import numpy as np
import pandas as pd

import pmt
from benchmarks.common import SEED, publish
from pmt._kernels.compiling.jit import OPTIONS
from pmt._kernels.compiling.simd import WIDTH, fma, splat, total
from pmt._kernels.solver import linalg, loss, matrix, structures as s
from pmt.fitting.objective.losses import Likelihood, mt_loss

Loop = tuple[str, str, float, Callable[[], object]]  # its name, shape, operations and call
_ROUNDS, _CHAINS = 1_000_000, 10  # two units with a latency of 4 cycles need 8 chains
_OPERATIONS_A_ROW = {"MT": 34, "Poisson": 42}  # counted in `solver.loss`


@numba.njit(**OPTIONS)
def _multiply_and_add(x: float) -> float:
    """Keep the arithmetic units busy with sums that do not wait for each other."""
    a, b, c, d, e = splat(0.1), splat(0.2), splat(0.3), splat(0.4), splat(0.5)
    f, g, h, i, j = splat(0.6), splat(0.7), splat(0.8), splat(0.9), splat(1.1)
    y = splat(x)
    for _ in range(_ROUNDS):
        a, b, c, d, e = fma(a, y, y), fma(b, y, y), fma(c, y, y), fma(d, y, y), fma(e, y, y)
        f, g, h, i, j = fma(f, y, y), fma(g, y, y), fma(h, y, y), fma(i, y, y), fma(j, y, y)
    return total(fma(a, b, c)) + total(fma(d, e, f)) + total(fma(g, h, i)) + total(j)


def _seconds(call: Callable[[], object]) -> float:
    call()
    number = max(int(0.01 / timeit.timeit(call, number=1)), 1)
    return min(timeit.repeat(call, number=number, repeat=20)) / number


def _filled(rows: int, columns: int) -> np.ndarray:
    result = s.aligned(rows, columns)
    result[:] = np.random.default_rng(SEED).normal(size=result.shape)
    return result


def _squares(k: int, n: int) -> Iterator[Loop]:
    side = s.padded(k)
    Z, U, V, spare = _filled(side, n), *(_filled(side, side) for _ in range(2)), np.zeros(side)
    A, zeros = Z @ Z.T + np.eye(side), np.zeros(side, np.int64)
    yield "Gram matrix", f"{n} x {k}", k * k * n, lambda: linalg.add_products(Z, k, n, zeros, V)
    yield "Cholesky", f"{k}", k**3 / 3, lambda: (np.copyto(U, A), linalg.cholesky(U, k, spare))
    yield "hat trace", f"{k}", k**3 / 3, lambda: linalg.inverse_diagonal(U, k, V, spare)


def _products(k: int, n: int) -> Iterator[Loop]:
    X, every, v, b = s.Matrix.of(_filled(k, n)), np.arange(k), np.ones(n), np.zeros(k)
    yield "gradient", f"{n} x {k}", 2 * k * n, lambda: matrix.project(X, every, k, v, b)
    yield (
        "linear predictor",
        f"{n} x {k}",
        2 * k * n,
        lambda: matrix.accumulate(X, every, k, b * 0, v),
    )


def _losses(n: int) -> Iterator[Loop]:
    rows, ones = _filled(4, n), np.ones(n)
    for name, row_loss in (("MT", mt_loss(pmt.Poisson())), ("Poisson", Likelihood(pmt.Poisson()))):
        bound = row_loss.bind(ones, ones, ones)
        yield (
            f"{name} loss",
            f"{n}",
            _OPERATIONS_A_ROW[name] * n,
            lambda bound=bound: loss.evaluate(bound, rows),
        )


def measure() -> dict[str, pd.DataFrame]:
    loops = (
        _squares(50, 336),
        _squares(200, 200),
        _products(50, 1000),
        _products(1600, 200),
        _losses(1000),
    )
    rows, limits = [], []
    for name, shape, operations, call in (loop for some in loops for loop in some):
        seconds = _seconds(call)
        limits.append(2 * WIDTH * _CHAINS * _ROUNDS / _seconds(lambda: _multiply_and_add(0.5)))
        share = f"{operations / seconds / limits[-1]:.0%}"
        rows.append((name, shape, 1e6 * seconds, operations / seconds / 1e9, share))
    caption = (
        f"A loop of fused multiply-adds alone reaches {min(limits) / 1e9:.0f} to "
        f"{max(limits) / 1e9:.0f} billion operations a "
        "second (GFLOPS). "
        "It is timed beside each loop. Each time is the best of 20, with a call from Python."
    )
    columns = ["loop", "shape", "microseconds", "GFLOPS", "of the limit"]
    return {caption: pd.DataFrame(rows, columns=columns)}


if __name__ == "__main__":
    publish("arithmetic", measure)
