"""Eight doubles as one value.

The solver's loops are short (50 to 1000 rows), where an auto-vectorized loop spends much of its
time on alias checks and remainders. Arrays are therefore padded to a multiple of `WIDTH` and the
linear algebra is written on these values. LLVM maps them to AVX-512, AVX2 or NEON.
"""

from collections.abc import Callable, Sequence
from typing import Any, NewType

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # callers omit the first argument, which its type demands

Lanes = NewType("Lanes", object)  # what kernels hold; it exists only in compiled code
# An intrinsic is given its arguments' numba types. It returns its signature, and a function that
# emits its instructions.
_Arguments = Sequence[ir.Value]
_Definition = tuple[Signature, Callable[..., ir.Value]]

WIDTH = 8
MANY_REGISTERS = "+avx512f" in binding.get_host_cpu_features().flatten()  # 32 such values, not 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, lanes: types.Type) -> None:
        super().__init__(manager, lanes, _VECTOR)


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    args: _Arguments,
    to: ir.Type = _VECTOR,
) -> ir.Value:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    is_tuple = isinstance(index_type, types.BaseTuple)
    index = cgutils.unpack_tuple(builder, args[1]) if is_tuple else [args[1]]
    item = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(item, to.as_pointer())


def _shuffle(
    builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: list[int]
) -> ir.Value:
    """Pick lanes, given two vectors and the eight places to read in their concatenation."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def _broadcast(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


@intrinsic
def load(_: Context, array: types.Type, index: types.Type) -> _Definition:
    """Read the eight values that begin at `array[index]`."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(array, index), build


@intrinsic
def get(_: Context, array: types.Type, index: types.Type) -> _Definition:
    """Read `array[index]` without the test for a negative index."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, args, ir.DoubleType()))

    return types.float64(array, index), build


@intrinsic
def store(_: Context, array: types.Type, index: types.Type, lanes: types.Type) -> _Definition:
    """Write eight values, beginning at `array[index]`."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> ir.Value:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, index, lanes), build


@intrinsic
def splat(_: Context, value: types.Type) -> _Definition:
    """Repeat one value eight times."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> ir.Value:
        return _broadcast(builder, args[0])

    return _LANES(types.float64), build


@intrinsic
def fma(_: Context, a: types.Type, b: types.Type, c: types.Type) -> _Definition:
    """Return a * b + c."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> ir.Value:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return _LANES(a, b, c), build


def _binary(instruction: str) -> Callable[[Lanes, Lanes], Lanes]:
    def define(_: Context, a: types.Type, b: types.Type) -> _Definition:
        def build(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
        ) -> ir.Value:
            return getattr(builder, instruction)(*args)

        return _LANES(a, b), build

    return intrinsic(define)


subtract, multiply = _binary("fsub"), _binary("fmul")


@intrinsic
def total(_: Context, lanes: types.Type) -> _Definition:
    """Sum the eight values, in the same order on every processor."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> ir.Value:
        vector = args[0]
        for half in (4, 2, 1):
            shifted = _shuffle(builder, vector, vector, [(i + half) % WIDTH for i in range(WIDTH)])
            vector = builder.fadd(vector, shifted)
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(lanes), build


@intrinsic
def locate(_: Context, table: types.Type, position: types.Type) -> _Definition:
    """Clip eight positions to the rows of a four-column table, and read those rows.

    Return the clipped positions, their fractional parts, and the table's four columns.
    """

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> ir.Value:
        array = context.make_array(table)(context, builder, args[0])
        count = builder.sitofp(cgutils.unpack_tuple(builder, array.shape)[0], ir.DoubleType())
        zero = ir.Constant(_VECTOR, None)
        last = _broadcast(builder, builder.fsub(count, ir.DoubleType()(1e-9)))
        clipped = builder.select(builder.fcmp_ordered(">", args[1], zero), args[1], zero)
        clipped = builder.select(builder.fcmp_ordered("<", clipped, last), clipped, last)
        whole = builder.fptosi(clipped, ir.VectorType(_INDEX, WIDTH))
        fraction = builder.fsub(clipped, builder.sitofp(whole, _VECTOR))
        first = builder.bitcast(array.data, ir.VectorType(ir.DoubleType(), 4).as_pointer())
        parts = [
            builder.load(builder.gep(first, [builder.extract_element(whole, _INDEX(i))]), align=8)
            for i in range(WIDTH)
        ]
        pairs = [_shuffle(builder, parts[i], parts[i + 1], list(range(8))) for i in (0, 2, 4, 6)]
        columns = []
        for c in (0, 2):
            order = [c + 4 * i + d for d in (0, 1) for i in range(4)]
            low, high = (_shuffle(builder, pairs[i], pairs[i + 1], order) for i in (0, 2))
            columns += [
                _shuffle(builder, low, high, [d + i for i in (0, 1, 2, 3, 8, 9, 10, 11)])
                for d in (0, 4)
            ]
        return context.make_tuple(builder, signature.return_type, [clipped, fraction, *columns])

    return types.UniTuple(_LANES, 6)(table, position), build


@intrinsic
def power_of_two(_: Context, shifted: types.Type) -> _Definition:
    """Return 2**k, given the double 1.5 * 2**52 + k, whose low bits hold k."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> ir.Value:
        word = ir.IntType(64)
        exponent = builder.add(builder.bitcast(args[0], word), word(1023))
        return builder.bitcast(builder.shl(exponent, word(52)), ir.DoubleType())

    return types.float64(types.float64), build


@intrinsic
def split_exponent(_: Context, x: types.Type) -> _Definition:
    """Return m and k such that x = m 2**k, with m between the roots of 1/2 and 2."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> ir.Value:
        word, double = ir.IntType(64), ir.DoubleType()
        one, root_half, two_to_52 = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 0x4330000000000000
        bits = builder.add(builder.bitcast(args[0], word), word(one - root_half))
        mantissa = builder.add(builder.and_(bits, word(2**52 - 1)), word(root_half))
        biased = builder.or_(builder.lshr(bits, word(52)), word(two_to_52))
        exponent = builder.fsub(builder.bitcast(biased, double), double(2.0**52 + 1023))
        parts = [builder.bitcast(mantissa, double), exponent]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float64, 2)(types.float64), build
