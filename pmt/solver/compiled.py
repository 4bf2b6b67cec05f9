"""Compile the entry points once; `cache` keeps them on disk."""

import contextlib
import functools
import gc
import pickle
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
from numba import boolean, float64, int64, types
from numba.core import compiler, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from pmt.solver import cache, entries
from pmt.solver import structures as s
from pmt.solver.jit import OPTIONS

_LOCK = threading.Lock()


class Kernels(NamedTuple):
    """The compiled functions of `entries`."""

    sweep: Callable[..., int]
    path_length: Callable[..., int]
    fit_each: Callable[..., None]
    inspect: Callable[..., None]
    evaluate_rows: Callable[..., float]
    interpolate: Callable[..., None]
    mix: Callable[..., tuple[float, float]]
    quantiles: Callable[..., None]
    standardize: Callable[..., None]


def _signatures() -> dict[str, tuple[types.Type, ...]]:
    """Return the types of each entry point's arguments."""

    def record(cls: type, *fields: types.Type) -> types.Type:
        return types.BaseTuple.from_types(fields, cls)

    vector, matrix, counts = float64[::1], float64[:, ::1], int64[::1]
    spline = record(s.Spline, matrix, matrix, float64)
    loss = record(s.BoundLoss, int64, float64, matrix, spline, vector, vector)
    columns = record(s.Matrix, *map(numba.typeof, s.Matrix.of(np.zeros((2, 8)))))
    problem = (columns, loss, record(s.BoundPenalty, int64, float64, vector))
    limits = record(s.Limits, float64, int64, int64)
    solutions = record(s.Solutions, matrix, vector, vector, vector, boolean[::1], counts)
    rule = record(s.StopRule, *[float64] * 5, int64)
    work = record(s.Workspace, *map(numba.typeof, s.Workspace.of(2, 8, 2, 2)))
    raw = types.Array(float64, 2, "A", readonly=True)
    return {
        "sweep": (*problem, vector, int64, int64, vector, solutions, rule, limits, boolean, work),
        "path_length": (solutions, rule),
        "fit_each": (*problem, matrix, float64, solutions, limits, work),
        "inspect": (*problem, float64, matrix, matrix, matrix, work),
        "evaluate_rows": (loss, matrix),
        "interpolate": (spline, vector, vector, vector),
        "mix": (vector, vector, vector, float64, vector),
        "quantiles": (matrix, vector, float64, vector, vector),
        "standardize": (raw, vector, matrix, vector, vector),
    }


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """The kernels use vector instructions that Python lacks, so NUMBA_DISABLE_JIT cannot apply."""
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False  # type: ignore[attr-defined]
    collects = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and hardly any garbage
    try:
        yield
    finally:
        if collects:
            gc.enable()
        numba.config.DISABLE_JIT = disabled  # type: ignore[attr-defined]


def _dispatcher(name: str) -> Dispatcher:
    options = OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(getattr(entries, name))  # type: ignore[call-overload]


def build() -> Kernels:
    """Compile the kernels."""
    with _compiling(), global_compiler_lock:
        functions = {name: _dispatcher(name) for name in Kernels._fields}
        for name, signature in _signatures().items():
            functions[name].compile(signature)
            functions[name].disable_compile()
    return Kernels(**functions)


def _to_bytes(built: Kernels) -> bytes:
    """Serialize the machine code, as numba's own cache does."""
    results = (next(iter(function.overloads.values())) for function in built)  # type: ignore[union-attr]
    return serialize.dumps([result._reduce() for result in results])


def _from_file(path: Path) -> Kernels | None:
    if (content := cache.read(path)) is None:
        return None
    try:
        with _compiling(), global_compiler_lock:
            functions = [_dispatcher(name) for name in Kernels._fields]
            for function, payload in zip(functions, pickle.loads(content), strict=True):
                function.targetctx.refresh()
                function.add_overload(compiler.CompileResult._rebuild(function.targetctx, *payload))
                function.disable_compile()
    except Exception as error:  # the file is sound, so others may well be able to use it
        cache.say(f"this process cannot load the compiled solver in {path} ({error!r}).")
        return None
    return Kernels(*functions)


def _load() -> Kernels:
    for path in cache.places():
        if found := _from_file(path):
            return found
        if cache.is_writable(path):
            existed = path.exists()
            with cache.turn(path):
                if not existed and (found := _from_file(path)):  # another process was first
                    return found
                cache.say("compiling the solver, which takes up to a minute, once.")
                cache.write(path, _to_bytes(built := build()))
                return built
        cache.say(f"{path.parent} is not writable, and lacks this build of the solver.")
    cache.say(
        "compiling the solver for this process alone. Set PMT_CACHE_DIR to a writable folder."
    )
    return build()


_checked_kernels = functools.cache(_load)  # also keeps the machine code alive


@functools.cache
def _load_once() -> Kernels:
    """Finding the types of the solver's records costs as much as a small solve, so skip that.

    `pmt.search.core.problem` makes the only calls to these four, and checks the arrays that vary.
    """
    checked = _checked_kernels()._asdict()
    direct = {
        name: checked[name].get_overload(checked[name].signatures[0])
        for name in ("sweep", "path_length", "fit_each", "inspect")
    }
    return Kernels(**(checked | direct))


def kernels() -> Kernels:
    """Return the compiled entry points."""
    with _LOCK:
        return _load_once()
