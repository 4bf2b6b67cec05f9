"""Eight doubles as one value.

The solver's loops are short (50 to 1000 rows), where an auto-vectorized loop spends much of its
time on alias checks and remainders. Arrays are therefore padded to a multiple of `WIDTH` and the
linear algebra is written on these values. LLVM maps them to AVX-512, AVX2 or NEON.
"""

from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # callers omit the first argument, which its type demands

WIDTH = 8
MANY_REGISTERS = "+avx512f" in binding.get_host_cpu_features().flatten()  # 32 such values, not 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Any) -> None:
        super().__init__(manager, lanes, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any, to: Any = _VECTOR) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    is_tuple = isinstance(index_type, types.BaseTuple)
    index = cgutils.unpack_tuple(builder, args[1]) if is_tuple else [args[1]]
    item = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(item, to.as_pointer())


def _shuffle(builder: Any, *arguments: Any) -> Any:
    """Pick lanes, given two vectors and the eight places to read in their concatenation."""
    first, second, order = arguments
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read the eight values that begin at `array[index]`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(array, index), build


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    """Read `array[index]` without the test for a negative index."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, ir.DoubleType()))

    return types.float64(array, index), build


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write eight values, beginning at `array[index]`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, index, lanes), build


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Repeat one value eight times."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, args[0])

    return _LANES(types.float64), build


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return _LANES(a, b, c), build


def _binary(instruction: str) -> Any:
    def define(_: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return _LANES(a, b), build

    return intrinsic(define)


subtract, multiply = _binary("fsub"), _binary("fmul")


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Sum the eight values, in the same order on every processor."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        for half in (4, 2, 1):
            shifted = _shuffle(builder, vector, vector, [(i + half) % WIDTH for i in range(WIDTH)])
            vector = builder.fadd(vector, shifted)
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(lanes), build


@intrinsic
def locate(_: Any, table: Any, position: Any) -> Any:
    """Clip eight positions to the rows of a four-column table, and read those rows.

    Return the clipped positions, their fractional parts, and the table's four columns.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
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
        pairs = [_shuffle(builder, *parts[i : i + 2], list(range(8))) for i in (0, 2, 4, 6)]
        columns = []
        for c in (0, 2):
            order = [c + 4 * i + d for d in (0, 1) for i in range(4)]
            low, high = (_shuffle(builder, *pairs[i : i + 2], order) for i in (0, 2))
            columns += [_shuffle(builder, low, high, [d + i for i in (0, 1, 2, 3, 8, 9, 10, 11)])
                        for d in (0, 4)]  # fmt: skip
        return context.make_tuple(builder, signature.return_type, [clipped, fraction, *columns])

    return types.UniTuple(_LANES, 6)(table, position), build


@intrinsic
def power_of_two(_: Any, shifted: Any) -> Any:
    """Return 2**k, given the double 1.5 * 2**52 + k, whose low bits hold k."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        exponent = builder.add(builder.bitcast(args[0], word), word(1023))
        return builder.bitcast(builder.shl(exponent, word(52)), ir.DoubleType())

    return types.float64(types.float64), build
