"""Short vectors that stay in the processor's registers, for use inside Numba kernels.

One instruction works on all of a vector's elements, its *lanes*. Numba has no such type, and its
compiler finds no vectors in loops over scattered places. So each function here runs when a kernel
is compiled, and writes LLVM's vector code, which LLVM splits to fit any processor. A place `at`
counts elements from the start of a contiguous array, and is not checked.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function, int32_t, pack_array, unpack_tuple, voidptr_t
from numba.extending import intrinsic, models, register_model

PART = 16
"""A longer vector is held in parts of this many lanes, and must be a whole number of them."""


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, lanes: int) -> None:
        self.element = element
        self.lanes = lanes
        super().__init__(f"Vector({element}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        part = ir.VectorType(element, min(vector.lanes, PART))
        super().__init__(manager, vector, ir.ArrayType(part, vector.lanes // part.count))


def _instruction(define: Callable[..., Any]) -> Callable[..., Any]:
    """Make an instruction for kernels from `define`.

    `define` gets Numba's context and then the arguments' types, and gives the code for them.
    """
    return cast(Callable[..., Any], intrinsic(prefer_literal=True)(define))


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any, vector: Vector) -> Any:
    """Give the address of each part of the vector that the first two arguments locate."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    parts = context.get_value_type(vector)
    first = builder.bitcast(builder.gep(array.data, [arguments[1]]), parts.element.as_pointer())
    return [builder.gep(first, [int32_t(part)]) for part in range(parts.count)]


@_instruction
def load(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Read a vector of `lanes` elements from `at` on. `lanes` must be a constant."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, lanes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments, vector)
        return pack_array(builder, [builder.load(address, align=1) for address in addresses])

    return vector(array, types.intp, lanes), generate


@_instruction
def store(_: Any, array: Any, at: Any, vector: Vector) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments, vector)
        for part, address in zip(unpack_tuple(builder, arguments[2]), addresses, strict=True):
            builder.store(part, address, align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


@_instruction
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Ask for that place to be brought into the cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [voidptr_t, *[int32_t] * 3])
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, every_cache, as_data = map(int32_t, (0, 3, 1))
        builder.call(function, [address, to_read, every_cache, as_data])
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@_instruction
def add(_: Any, first: Vector, second: Vector) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = (unpack_tuple(builder, vector) for vector in arguments)
        return pack_array(builder, list(map(builder.fadd, *parts)))

    return first(first, first), generate


@_instruction
def multiply_add(_: Any, factor: Any, vector: Vector, addend: Vector) -> Any:
    """Give factor × vector + addend."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        part = arguments[1].type.element
        single = builder.insert_element(part(ir.Undefined), arguments[0], int32_t(0))
        repeated = builder.shuffle_vector(single, single, ir.VectorType(int32_t, part.count)(None))
        name = f"llvm.fmuladd.v{part.count}f{vector.element.bitwidth}"
        fused = get_or_insert_function(builder.module, ir.FunctionType(part, [part] * 3), name)
        pairs = zip(*(unpack_tuple(builder, one) for one in arguments[1:]), strict=True)
        return pack_array(builder, [builder.call(fused, [repeated, *pair]) for pair in pairs])

    return vector(vector.element, vector, vector), generate


@_instruction
def nonzero_lanes(_: Any, vector: Vector) -> Any:
    """Give a whole number with a bit set for each lane that is not zero, of at most 64 lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_float = isinstance(vector.element, types.Float)
        compare = builder.fcmp_unordered if is_float else builder.icmp_signed
        word = ir.IntType(64)
        bits = word(0)
        for number, part in enumerate(unpack_tuple(builder, arguments[0])):
            is_nonzero = compare("!=", part, part.type(None))
            flags = builder.bitcast(is_nonzero, ir.IntType(part.type.count))
            bits = builder.or_(bits, builder.shl(builder.zext(flags, word), word(number * PART)))
        return bits

    return types.uint64(vector), generate


@_instruction
def lowest_bit(_: Any, bits: Any) -> Any:
    """Give the position of the lowest bit that is set. One must be."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.intp(types.uint64), generate
