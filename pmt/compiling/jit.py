"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., object])

# "contract" allows fused multiply-adds and nothing else, so NaN and infinity keep their meaning.
# The solver's kernels never allocate, so they run without reference counting.
OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
# Routines may allocate, and may reorder a sum so that it vectorizes.
ROUTINE_OPTIONS = OPTIONS | {"fastmath": {"contract", "reassoc"}, "_nrt": True}

_OLDEST_NUMBA, _NEWEST_NUMBA = (0, 61), (0, 68)  # whose private methods `_LinkedOnly` overrides


class _LinkedOnly(JITCodeLibrary):
    """LLVM code that is neither optimised nor assembled until an entry point links it."""

    def _optimize_functions(self, module: object) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InnerCompiler(Compiler):
    """Numba would optimise a kernel on its own, and again in every caller. This halves the time."""

    def __init__(self, typing: object, target: Any, library: object, *rest: object) -> None:
        # Numba uses an inner kernel's executable only as a key: any fresh built-in will do.
        target = target.subtarget(get_executable=lambda *arguments: [].copy)
        super().__init__(typing, target, _LinkedOnly(target.codegen(), "kernel"), *rest)


_INNER: dict[str, object] = {}
if _OLDEST_NUMBA <= numba.version_info.short <= _NEWEST_NUMBA:  # others compile more slowly
    _INNER["pipeline_class"] = _InnerCompiler


def kernel(function: F) -> F:
    """Let compiled code call `function`."""
    return cast(F, register_jitable(**OPTIONS, **_INNER)(function))


def inline_kernel(function: F) -> F:
    """Like `kernel`, for a helper that must dissolve into the loop that calls it."""
    return cast(F, register_jitable(forceinline=True, **OPTIONS, **_INNER)(function))


def routine(function: F) -> F:
    """Like `kernel`, for code that makes arrays of its own."""
    return cast(F, register_jitable(**ROUTINE_OPTIONS, **_INNER)(function))
