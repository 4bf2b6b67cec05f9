"""Structs: dataclasses of numbers, arrays and other structs, which kernels read in place.

Numba passes a tuple of arrays as seven numbers for each array. That costs more than a small fit
does, both to call and to compile. A struct is passed as one address.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing import Context, Signature, templates
from numba.extending import NativeValue, models, register_model, unbox

from pmt._kernels.compiling.entries import EntryPoint
from pmt._kernels.compiling.hints import Indices, field_types
from pmt._kernels.compiling.jit import OPTIONS
from pmt._kernels.compiling.simd import intrinsic

_MOST_WORDS = 9  # that one field takes: a matrix's


class _RecordType(types.Type):
    """The address of a tuple of the fields, in which other structs are addresses too."""

    def __init__(self, name: str, fields: dict[str, types.Type]) -> None:
        super().__init__(name)
        self.fields = fields
        field_types = (
            types.int64 if isinstance(kind, _RecordType) else kind for kind in fields.values()
        )
        self.stored = types.Tuple.from_types(list(field_types))


@intrinsic
def _store(_: Context, block: types.Type, fields: types.Type) -> tuple[Signature, Any]:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        data = context.make_array(block)(context, builder, args[0]).data
        builder.store(args[1], builder.bitcast(data, args[1].type.as_pointer()))
        return builder.ptrtoint(data, ir.IntType(64))

    return types.int64(block, fields), emit


def _pack(block: Indices, fields: tuple[object, ...]) -> int:
    """Write the fields to the block, and return its address. Numba checks their types."""
    return _store(block, fields)


class _Address:
    """The address of a struct's block, which is written when it is first needed."""

    def __get__(self, record: "Struct", owner: object = None) -> int:
        return record.pack()


class Struct:
    """The base of a struct's dataclass. A kernel may assign to a number; only kernels see that."""

    _numba_type_: ClassVar[_RecordType]
    _fields_of: ClassVar[Callable[..., tuple[object, ...]]]
    _packer: ClassVar[EntryPoint]
    address = _Address()

    def __init_subclass__(cls) -> None:
        name, fields = f"{cls.__module__}.{cls.__name__}", field_types(cls)
        cls._numba_type_ = numba_type = _RecordType(name, fields)
        cls._fields_of = operator.attrgetter(
            *(f"{f}.address" if isinstance(kind, _RecordType) else f for f, kind in fields.items())
        )
        cls._packer = EntryPoint(
            name, _pack, types.int64(types.int64[::1], numba_type.stored), OPTIONS
        )

    def pack(self) -> int:
        """Write the fields where kernels read them, and return that. Do so after replacing one."""
        attributes, packer = self.__dict__, self._packer
        if "_block" not in attributes:
            attributes["_block"] = np.empty(_MOST_WORDS * len(self._numba_type_.fields), np.int64)
        attributes["address"] = (packer.compiled or packer.load())(
            attributes["_block"], self._fields_of(self)
        )
        return attributes["address"]

    def __getstate__(self) -> dict[str, object]:
        """A copy has its arrays elsewhere."""
        return {name: vars(self)[name] for name in self._numba_type_.fields}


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

    def generic_resolve(self, kind: _RecordType, name: str) -> types.Type | None:  # type: ignore[override]
        return kind.fields.get(name)


def _field(
    context: BaseContext, builder: ir.IRBuilder, kind: _RecordType, record: ir.Value, name: str
) -> ir.Value:
    block = builder.bitcast(record, context.get_value_type(kind.stored).as_pointer())
    place = cgutils.gep_inbounds(builder, block, 0, list(kind.fields).index(name))
    return builder.bitcast(place, context.get_value_type(kind.fields[name]).as_pointer())


@lower_getattr_generic(_RecordType)
def _read(
    context: BaseContext, builder: ir.IRBuilder, kind: _RecordType, record: ir.Value, name: str
) -> ir.Value:
    value = builder.load(_field(context, builder, kind, record, name))
    if isinstance(kind.fields[name], types.Array):  # so that no references are counted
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
    if not isinstance(field_type := kind.fields[name], types.Number):
        raise TypeError(f"{name} is not a number, so a kernel cannot replace it.")
    value = context.cast(builder, args[1], given, field_type)
    builder.store(value, _field(context, builder, kind, args[0], name))
