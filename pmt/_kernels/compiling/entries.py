"""Entries: kernels that are compiled on their own, when first needed, and kept on disk.

Python and other kernels can both call one. A kernel calls it by name, so its code exists once,
however many use it. Its annotations are its signature, and it takes arguments by position only.
"""

import contextlib
import functools
import gc
import importlib
import itertools
import pickle
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, compiler, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature, templates
from numba.extending import lower_builtin

from pmt._kernels import precompiling
from pmt._kernels.compiling import cache
from pmt._kernels.compiling.hints import field_types
from pmt._kernels.compiling.jit import ENTRY_OPTIONS, OPTIONS, ROUTINE_OPTIONS

F = TypeVar("F", bound=Callable[..., object])

ENTRIES: dict[str, "EntryPoint"] = {}  # those of the modules imported so far, by name


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """The kernels use vector instructions that Python lacks, so NUMBA_DISABLE_JIT cannot apply."""
    with global_compiler_lock:
        disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False  # type: ignore[attr-defined]
        collects = gc.isenabled()
        gc.disable()  # the compiler makes millions of objects, and hardly any garbage
        try:
            yield
        finally:
            if collects:
                gc.enable()
            numba.config.DISABLE_JIT = disabled  # type: ignore[attr-defined]


def _named(name: str) -> "EntryPoint":
    importlib.import_module(name.rpartition(".")[0])
    return ENTRIES[name]


class EntryPoint:
    """A function, and its machine code once that is loaded."""

    _loads_callees = True

    def __init__(
        self,
        name: str,
        function: Callable[..., object],
        signature: Signature,
        options: dict[str, object],
    ) -> None:
        self.name, self.function, self.signature = name, function, signature
        self.options = options | ENTRY_OPTIONS
        self.compiled: Dispatcher | None = None
        self.module, ENTRIES[name] = name.rpartition(".")[0], self

    def file_in(self, folder: Path) -> Path:
        """Return where a folder of the cache keeps this entry."""
        return folder / f"{self.name}.bin"

    def _dispatcher(self) -> Dispatcher:
        return numba.njit(**self.options)(self.function)  # type: ignore[call-overload]

    def build(self) -> Dispatcher:
        """Compile afresh."""
        with _compiling():
            function = self._dispatcher()
            function.compile(self.signature)
        return function

    def _to_bytes(self, function: Dispatcher) -> bytes:
        """Serialize the machine code, as numba's own cache does, and name what it calls."""
        result: Any = next(iter(function.overloads.values()))
        declared = (f.name for f in result.library._final_module.functions if f.is_declaration)
        return serialize.dumps(([name for name in declared if name in ENTRIES], result._reduce()))

    def _save(self, function: Dispatcher, path: Path) -> None:
        try:
            content = self._to_bytes(function)
        except Exception as error:  # it rests on numba's private parts
            cache.say(
                f"cannot save the solver under numba {numba.__version__} ({type(error).__name__}), "
                "so each process compiles its own."
            )
        else:
            cache.write(path, content)

    def _from_file(self, path: Path) -> Dispatcher | None:
        if (content := cache.read(path)) is None:
            return None
        try:
            callees, payload = pickle.loads(content)
            for name in callees:
                _named(name).load()
            function = self._dispatcher()
            function.targetctx.refresh()
            function.add_overload(compiler.CompileResult._rebuild(function.targetctx, *payload))
        except Exception as error:  # the file is sound, so others may well be able to use it
            cache.say(f"this process cannot load the compiled solver in {path} ({error!r}).")
            return None
        return function

    def _load_others_while_taken(self, path: Path) -> None:
        """Use the wait for another process on earlier modules, which hold this entry's callees."""
        earlier = list(itertools.takewhile(lambda e: e.module != self.module, ENTRIES.values()))
        for other in reversed(earlier):
            with cache.turn(path, wait=False) as is_free:
                if is_free:
                    return
            other.load()

    def _build_in_turn(self, path: Path) -> Dispatcher:
        existed = path.exists()
        cache.report_progress(path.parent, len(ENTRIES))
        if self.name.startswith("pmt."):
            precompiling.start(path.parent)
        self._load_others_while_taken(path)
        with cache.turn(path):
            if not existed and (found := self._from_file(path)):  # another was first
                return found
            self._save(built := self.build(), path)
            return built

    def compile_for_others(self, folder: Path) -> None:
        """Compile into the cache, without waiting for callees. This process can then run none."""
        EntryPoint._loads_callees, path = False, self.file_in(folder)
        with cache.turn(path, wait=False) as is_free:
            if is_free and not path.exists():
                self._save(self.build(), path)

    def _find_or_build(self) -> Dispatcher:
        for folder in cache.places():
            path = self.file_in(folder)
            if found := self._from_file(path):
                return found
            if cache.is_writable(folder):
                return self._build_in_turn(path)
            cache.say(f"{folder} is not writable, and lacks parts of this build of the solver.")
        cache.say(
            "compiling the solver for this process alone. Set PMT_CACHE_DIR to a writable folder."
        )
        return self.build()

    def load(self) -> Dispatcher:
        """Return the compiled function, and make it known to the kernels that call it."""
        with _compiling():
            if self.compiled is None:
                function = self._find_or_build()
                function.disable_compile()
                result: Any = next(iter(function.overloads.values()))
                address = result.library.get_pointer_to_function(result.fndesc.mangled_name)
                llvm.add_symbol(self.name, address)
                self.compiled = function
        return self.compiled

    def emit_call(
        self, context: Any, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        """Emit a call of this entry in a kernel that is being compiled."""
        if self._loads_callees:
            self.load()
        else:  # a saved file holds only the name, so any address will do
            llvm.add_symbol(self.name, 1)
        convention, call_types = (
            context.call_conv,
            (self.signature.return_type, self.signature.args),
        )
        kind = convention.get_function_type(*call_types)
        function = cgutils.get_or_insert_function(builder.module, kind, self.name)
        status, result = convention.call_function(builder, function, *call_types, args)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result


def _register(function: F, options: dict[str, object]) -> F:
    arguments = field_types(function)
    signature = arguments.pop("return")(*arguments.values())
    entry_point = EntryPoint(
        f"{function.__module__}.{function.__name__}", function, signature, options
    )

    @functools.wraps(function)
    def call(*arguments: object) -> Any:
        return (entry_point.compiled or entry_point.load())(*arguments)

    template = templates.make_concrete_template(entry_point.name, call, [entry_point.signature])
    templates.infer_global(call, types.Function(template))
    lower_builtin(call, *entry_point.signature.args)(
        lambda *arguments: entry_point.emit_call(*arguments)
    )
    return cast(F, call)


def entry(function: F) -> F:
    """Make an entry of a `jit.kernel`."""
    return _register(function, OPTIONS)


def routine_entry(function: F) -> F:
    """Make an entry of a `jit.routine`."""
    return _register(function, ROUTINE_OPTIONS)
