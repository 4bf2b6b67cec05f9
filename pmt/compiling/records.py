"""The types that compiled code takes: contiguous arrays, and records that it reads in place.

Numba passes a tuple of arrays as seven numbers for each array. That costs more than a small fit
does, both to call and to compile. A record is passed as one address.
"""

import ctypes
import functools
import struct
import typing
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing import Signature, templates
from numba.extending import NativeValue, models, register_model, unbox
from numba.np.numpy_support import as_dtype
from numpy.typing import NDArray

from pmt.arrays import FloatArray, IntArray, Mask

Vector = Annotated[FloatArray, types.float64[::1]]
Table = Annotated[FloatArray, types.float64[:, ::1]]
Indices = Annotated[IntArray, types.int64[::1]]
IndexTable = Annotated[IntArray, types.int64[:, ::1]]
ShortIndexTable = Annotated[NDArray[np.uint32], types.uint32[:, ::1]]
Flags = Annotated[Mask, types.boolean[::1]]
AnyTable = Annotated[FloatArray, types.Array(types.float64, 2, "A", readonly=True)]

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean, type(None): types.none}
_WORD = 8  # bytes


def numba_type(hint: Any) -> types.Type:
    """Translate an annotation."""
    if hint in _SCALARS:
        return _SCALARS[hint]
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    if typing.get_origin(hint) is tuple:
        return types.BaseTuple.from_types([numba_type(part) for part in typing.get_args(hint)])
    if issubclass(hint, Record):
        return hint._numba_type_
    return types.BaseTuple.from_types(list(field_types(hint).values()), hint)  # a named tuple


def field_types(owner: object) -> dict[str, types.Type]:
    """Translate the annotations of a class or a function."""
    hints = typing.get_type_hints(owner, include_extras=True)
    return {name: numba_type(hint) for name, hint in hints.items() if not name.startswith("_")}


class _RecordType(types.Type):
    """The address of a block of words. `places` gives each field's type and first byte."""

    def __init__(self, name: str, fields: dict[str, types.Type]) -> None:
        super().__init__(name)
        self.places: dict[str, tuple[types.Type, int]] = {}
        self.layout = ""  # for `struct`
        for field, kind in fields.items():
            self.places[field] = kind, _WORD * len(self.layout)
            words = 5 + 2 * kind.ndim if isinstance(kind, types.Array) else 1
            self.layout += "d" if kind == types.float64 else "q" * words


def address_of(array: NDArray[Any]) -> int:
    """Return where an array begins. One that is read-only or not contiguous is refused."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]


def _array_words(ndim: int, dtype: np.dtype[Any], array: NDArray[Any]) -> tuple[int, ...]:
    """Return numba's own layout of an array that it does not own."""
    if array.ndim != ndim or array.dtype != dtype:
        raise TypeError(f"Compiled code needs {ndim} dimensions of {dtype}, not {array!r}.")
    size, item = array.size, array.itemsize
    data = address_of(array) if size else 0
    strides = (item,) if ndim == 1 else (item * array.shape[1], item)
    return (0, 0, size, item, data, *array.shape, *strides)


def _encoder(kind: types.Type) -> Callable[[Any], tuple[float, ...]]:
    if isinstance(kind, types.Array):
        return functools.partial(_array_words, kind.ndim, as_dtype(kind.dtype))
    if isinstance(kind, _RecordType):
        return lambda record: (record.address,)
    return lambda number: (number,)


class Record:
    """The base of a dataclass of numbers, arrays and other records, which kernels can read.

    A kernel may assign to a number, but only kernels see that.
    """

    _numba_type_: ClassVar[_RecordType]
    _encoders: ClassVar[list[tuple[str, Callable[[Any], tuple[float, ...]]]]]
    _block: "ctypes.Array[ctypes.c_char] | None" = None

    def __init_subclass__(cls) -> None:
        fields = field_types(cls)
        cls._numba_type_ = _RecordType(f"{cls.__module__}.{cls.__name__}", fields)
        cls._encoders = [(name, _encoder(kind)) for name, kind in fields.items()]

    def pack(self) -> Self:
        """Write the fields where kernels read them. Call this after replacing one."""
        layout, words = self._numba_type_.layout, list[float]()
        if self._block is None:
            self._block = ctypes.create_string_buffer(_WORD * len(layout))
        for name, encode in self._encoders:
            words += encode(getattr(self, name))
        struct.pack_into(layout, self._block, 0, *words)
        return self

    @property
    def address(self) -> int:
        """Where the fields are."""
        if self._block is None:
            self.pack()
        return ctypes.addressof(self._block)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, object]:
        """A copy has its arrays elsewhere."""
        return vars(self) | {"_block": None}


register_model(_RecordType)(models.OpaqueModel)


@unbox(_RecordType)
def _unbox(kind: _RecordType, record: ir.Value, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(record, "address")
    failed = c.builder.icmp_unsigned("==", address, address.type(None))
    pointer = c.builder.alloca(c.pyapi.voidptr)
    with c.builder.if_then(c.builder.not_(failed)):
        c.builder.store(c.pyapi.long_as_voidptr(address), pointer)
        c.pyapi.decref(address)
    return NativeValue(c.builder.load(pointer), is_error=failed)


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, kind: _RecordType, name: str) -> types.Type | None:
        return kind.places[name][0] if name in kind.places else None


def _field(
    context: BaseContext, builder: ir.IRBuilder, kind: _RecordType, record: ir.Value, name: str
) -> ir.Value:
    own, offset = kind.places[name]
    place = builder.gep(record, [ir.IntType(64)(offset)])
    return builder.bitcast(place, context.get_value_type(own).as_pointer())


@lower_getattr_generic(_RecordType)
def _read(
    context: BaseContext, builder: ir.IRBuilder, kind: _RecordType, record: ir.Value, name: str
) -> ir.Value:
    value = builder.load(_field(context, builder, kind, record, name))
    if isinstance(kind.places[name][0], types.Array):  # so that no references are counted
        value = builder.insert_value(value, value.type.elements[0](None), 0)
    return value


@lower_setattr_generic(_RecordType)
def _write(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    args: tuple[ir.Value, ir.Value],
    name: str,
) -> None:
    kind, given = signature.args
    if not isinstance(own := kind.places[name][0], types.Number):
        raise TypeError(f"{name} is not a number, so a kernel cannot replace it.")
    value = context.cast(builder, args[1], given, own)
    builder.store(value, _field(context, builder, kind, args[0], name))
