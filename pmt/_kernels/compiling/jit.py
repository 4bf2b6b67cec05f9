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

_OLDEST_NUMBA, _NEWEST_NUMBA = (0, 61), (0, 68)  # whose private methods are overridden below
# For closures and array expressions, which no kernel has.
_IDLE_PASSES = {"InlineClosureLikes", "NopythonRewrites"}


class _OptimisedOnce(JITCodeLibrary):
    """Numba would optimise each function, and then the whole module twice."""

    def _optimize_functions(self, module: object) -> None:
        pass

    def _optimize_final_module(self) -> None:
        library: Any = self
        passes = library._codegen._module_pass_manager()
        passes, *builder = passes if isinstance(passes, tuple) else (passes,)  # as before 0.62
        passes.run(library._final_module, *builder)


class _LinkedOnly(_OptimisedOnce):
    """LLVM code that is neither optimised nor assembled until an entry links it."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _EntryCompiler(Compiler):
    """With `_InnerCompiler`, this more than halves the time of compiling."""

    def __init__(self, typing: object, target: Any, library: object, *rest: object) -> None:
        super().__init__(typing, target, library or self._library(target), *rest)

    def _library(self, target: Any) -> JITCodeLibrary:
        library = _OptimisedOnce(target.codegen(), "entry")
        library.enable_object_caching()
        return library

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes[:] = [
            stage for stage in pipeline.passes if stage[0].__name__ not in _IDLE_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


class _InnerCompiler(_EntryCompiler):
    """Numba would optimise a kernel on its own, and again in every caller."""

    def __init__(self, typing: object, target: Any, library: object, *rest: object) -> None:
        # Numba uses an inner kernel's executable only as a key: any fresh built-in will do.
        target = target.subtarget(get_executable=lambda *arguments: [].copy)
        super().__init__(typing, target, _LinkedOnly(target.codegen(), "kernel"), *rest)


_INNER: dict[str, object] = {}
ENTRY_OPTIONS: dict[str, object] = {"nogil": True, "no_cfunc_wrapper": True}
if _OLDEST_NUMBA <= numba.version_info.short <= _NEWEST_NUMBA:  # others compile more slowly
    _INNER["pipeline_class"], ENTRY_OPTIONS["pipeline_class"] = _InnerCompiler, _EntryCompiler


def kernel(function: F) -> F:
    """Let compiled code call `function`."""
    return cast(F, register_jitable(**OPTIONS, **_INNER)(function))


def inline_kernel(function: F) -> F:
    """Like `kernel`, for a helper that must dissolve into the loop that calls it."""
    return cast(F, register_jitable(forceinline=True, **OPTIONS, **_INNER)(function))


def routine(function: F) -> F:
    """Like `kernel`, for code that makes arrays of its own."""
    return cast(F, register_jitable(**ROUTINE_OPTIONS, **_INNER)(function))
