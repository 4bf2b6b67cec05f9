"""Eight doubles as one value.

The solver's loops are short (50 to 1000 rows), where an auto-vectorized loop spends much of its
time on alias checks and remainders. Arrays are therefore padded to a multiple of `WIDTH` and the
linear algebra is written on these values. LLVM maps them to AVX-512, AVX2 or NEON.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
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


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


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
        first = builder.insert_element(ir.Constant(_VECTOR, None), args[0], _INDEX(0))
        return _shuffle(builder, first, [0] * WIDTH)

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


add, subtract, multiply = _binary("fadd"), _binary("fsub"), _binary("fmul")


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Sum the eight values, in the same order on every processor."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        for half in (4, 2, 1):
            shifted = _shuffle(builder, vector, [(i + half) % WIDTH for i in range(WIDTH)])
            vector = builder.fadd(vector, shifted)
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(lanes), build


@intrinsic
def power_of_two(_: Any, shifted: Any) -> Any:
    """Return 2**k, given the double 1.5 * 2**52 + k, whose low bits hold k."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        exponent = builder.add(builder.bitcast(args[0], word), word(1023))
        return builder.bitcast(builder.shl(exponent, word(52)), ir.DoubleType())

    return types.float64(types.float64), build
