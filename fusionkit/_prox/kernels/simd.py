"""A SIMD vector type for kernels.

LLVM vectorises a loop over a short row badly or not at all, because it cannot know the row's length.
A kernel takes the lane count as the length of a tuple, so that each count compiles its own version.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from fusionkit._utils.compilation import inner_kernel, intrinsic
from fusionkit._utils.types import Floats

_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Floats:
    """Return an array of zeros that starts on a cache line, so that no vector straddles two."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


@inner_kernel
def chunks(width: int, simd: tuple[int, ...]) -> int:
    """Return the number of vectors in a padded row. Fewer than 8 lanes hold a whole row, which
    spares a loop.
    """
    return width // 8 if len(simd) == 8 else 1


def padded(width: int, simd: tuple[int, ...]) -> int:
    """Return ``width``, rounded up to a multiple of the number of lanes."""
    return -(-width // len(simd)) * len(simd)


class SimdVector(types.Type):
    """``count`` numbers in one register."""

    def __init__(self, dtype: Any, count: int) -> None:
        """Name the numba type of ``count`` numbers of ``dtype``."""
        self.dtype, self.count = dtype, count
        super().__init__(f"SimdVector({dtype}, {count})")


@register_model(SimdVector)
class _SimdVectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, simd: SimdVector) -> None:
        """Tell numba to hold a ``SimdVector`` as an LLVM vector of the same length and precision."""
        element = manager.lookup(simd.dtype).get_value_type()
        super().__init__(manager, simd, ir.VectorType(element, simd.count))


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, simd: SimdVector) -> Any:
    """Return the LLVM pointer to the vector that starts at a flat ``offset`` of ``array``."""
    view = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:  # NUMBA_BOUNDSCHECK=1
        for end in (offset, builder.add(offset, offset.type(simd.count - 1))):
            cgutils.do_boundscheck(context, builder, end, view.nitems)
    return builder.bitcast(builder.gep(view.data, [offset]), context.get_value_type(simd).as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any, like: Any) -> Any:
    """Return the vector of ``len(like)`` entries of a contiguous array that starts at a flat offset."""
    simd = SimdVector(array.dtype, like.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the load, and return the LLVM vector."""
        return builder.load(_address(context, builder, array, arguments[0], arguments[1], simd), align=4)

    return simd(array, types.intp, like), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, simd: Any) -> Any:
    """Write a vector into a contiguous array, from a flat offset on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the store, and return numba's placeholder for None."""
        builder.store(
            arguments[2], _address(context, builder, array, arguments[0], arguments[1], simd), align=4
        )
        return context.get_dummy_value()

    return types.none(array, types.intp, simd), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring an entry into the cache. It may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a call of ``llvm.prefetch``, and return numba's placeholder for None."""
        data, flag = context.make_array(array)(context, builder, arguments[0]).data, cgutils.int32_t
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # to read, and to keep, data
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


def _lane_addresses(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> list[Any]:
    """Return the LLVM pointers to the entries that ``gather`` reads and ``scatter`` writes, one per lane."""
    array, places = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2))
    addresses = []
    for lane in range(count):
        place = builder.load(builder.gep(places.data, [builder.add(arguments[3], arguments[3].type(lane))]))
        offset = builder.add(arguments[1], place)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, offset, array.nitems)
        addresses.append(builder.gep(array.data, [offset]))
    return addresses


@intrinsic
def gather(_: Any, array: Any, offset: Any, places: Any, first: Any, like: Any) -> Any:
    """Return the vector of the entries at ``offset + places[first + lane]``."""
    simd = SimdVector(array.dtype, like.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a load for each lane, and return the LLVM vector of the entries."""
        vector = ir.Constant(context.get_value_type(simd), None)
        for lane, address in enumerate(_lane_addresses(context, builder, signature, arguments, simd.count)):
            vector = builder.insert_element(vector, builder.load(address), cgutils.int32_t(lane))
        return vector

    return simd(array, types.intp, places, types.intp, like), generate


@intrinsic
def scatter(_: Any, array: Any, offset: Any, places: Any, first: Any, simd: Any) -> Any:
    """Write a vector to the entries at ``offset + places[first + lane]``. Of lanes that share one, the first
    wins.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a store for each lane, the first lane last, and return numba's placeholder for None."""
        addresses = _lane_addresses(context, builder, signature, arguments, simd.count)
        for lane in reversed(range(simd.count)):
            builder.store(builder.extract_element(arguments[4], cgutils.int32_t(lane)), addresses[lane])
        return context.get_dummy_value()

    return types.none(array, types.intp, places, types.intp, simd), generate


@intrinsic
def splat(_: Any, array: Any, value: Any, like: Any) -> Any:
    """Return the vector with ``value`` in every lane, in the precision of ``array``."""
    simd = SimdVector(array.dtype, like.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the shuffle that copies the value to every lane, and return the LLVM vector."""
        vector = ir.Constant(context.get_value_type(simd), None)
        first = builder.insert_element(vector, arguments[1], cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, _picks([0] * simd.count))

    return simd(array, array.dtype, like), generate


@intrinsic
def total(_: Any, simd: Any) -> Any:
    """Return the sum of a vector's lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit additions of the vector's halves until one lane is left, and return that LLVM value."""
        vector, count = arguments[0], simd.count
        while count > 1:
            count //= 2
            halves = (_picks(range(start, start + count)) for start in (0, count))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, half) for half in halves))
        return builder.extract_element(vector, cgutils.int32_t(0))

    return simd.dtype(simd), generate


def _lane_by_lane(instructions: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    """Return the intrinsic of two vectors whose result is ``instructions(builder, left, right)``."""

    def operation(_: Any, left: Any, right: Any) -> Any:
        """Return the signature and the code generator of the operation."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            """Emit the instructions on the two vectors, and return their LLVM result."""
            return instructions(builder, *arguments)

        return left(left, right), generate

    return intrinsic(operation)


larger = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
#: The second vector in the lanes where the first is not zero, and zero in the others.
where_nonzero = _lane_by_lane(
    lambda builder, a, b: builder.select(builder.fcmp_ordered("!=", a, a.type(None)), b, b.type(None))
)


@intrinsic
def magnitude(_: Any, simd: Any) -> Any:
    """Return the vector of the absolute values of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a call of ``llvm.fabs``, and return the LLVM vector."""
        kind, name = arguments[0].type, f"llvm.fabs.v{simd.count}f{simd.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(function, arguments)

    return simd(simd), generate


def _picks(indices: Any) -> Any:
    """Return the LLVM constant with which a shuffle picks the lanes ``indices``."""
    return ir.Constant(ir.VectorType(cgutils.int32_t, len(indices)), list(indices))


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """Make the operator ``symbol`` work on two vectors inside kernels, by the LLVM ``instruction``."""
    apply = _lane_by_lane(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))

    @overload(symbol)
    def on_vectors(left, right):  # type: ignore[no-untyped-def]  # numba wants the lambda's exact signature
        """Return the operator's implementation if both sides are like vectors, and else None."""
        return (
            (lambda left, right: apply(left, right))
            if isinstance(left, SimdVector) and left == right
            else None
        )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
