"""A type of `LANES` numbers for compiled loops, which the processor holds in vector registers.

Numba's own loops keep too few sums in registers, and BLAS is slow on products this small. Vectors
add, subtract, multiply and divide, with each other or with a number. They are read and written at
a flat index of a contiguous array, and no bounds are checked.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from napari_surelet.numerics.arrays import Indices, Pixels
from napari_surelet.numerics.compiled import compiled

Vector: TypeAlias = Any
Sums: TypeAlias = tuple[Vector, Vector, Vector, Vector, Vector, Vector]

LANES = 16
# `products` makes so many vectors at once. They just fit the registers of AVX2.
SUMS = 6


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, LANES))  # type: ignore[no-untyped-call]


def _vector(context: Any, builder: Any, value: Any, given: Any, kind: _VectorType) -> Any:
    """A vector as it is, or a number in every lane."""
    if given == kind:
        return value
    number = context.cast(builder, value, given, kind.dtype)
    first = builder.insert_element(context.get_value_type(kind)(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(functions: list[Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    """Teach Numba some functions of two vectors, or of a vector and a number."""

    def typer(first: Any, second: Any) -> Any:
        return next((it for it in (first, second) if isinstance(it, _VectorType)), None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, kind = zip(values, signature.args, strict=True), signature.return_type
        return emit(builder, *(_vector(context, builder, *pair, kind) for pair in pairs))

    for function in functions:
        type_callable(function)(lambda _: typer)
        for pair in [_VectorType] * 2, (_VectorType, types.Number), (types.Number, _VectorType):
            lower_builtin(function, *pair)(generate)


def _shuffle(start: int) -> Callable[[Any, Any, Any], Any]:
    order = [start + lane // 2 + LANES * (lane % 2) for lane in range(LANES)]
    return lambda code, a, b: code.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), LANES)(order))


# These three exist only in compiled code, where `_define` gives them their bodies.
def larger(first: Vector, second: Vector) -> Vector:
    """The maximum in each lane."""


def zip_low(first: Vector, second: Vector) -> Vector:
    """The lower halves of two vectors, with their lanes in turn."""


def zip_high(first: Vector, second: Vector) -> Vector:
    """Their upper halves likewise."""


_FUSED = ["contract"]
_define([operator.add, operator.iadd], lambda code, a, b: code.fadd(a, b, flags=_FUSED))
_define([operator.sub, operator.isub], lambda code, a, b: code.fsub(a, b, flags=_FUSED))
_define([operator.mul, operator.imul], lambda code, a, b: code.fmul(a, b, flags=_FUSED))
_define([operator.truediv, operator.itruediv], lambda code, a, b: code.fdiv(a, b))
_define([larger], lambda code, a, b: code.select(code.fcmp_ordered(">", a, b), a, b))
_define([zip_low], _shuffle(0))
_define([zip_high], _shuffle(LANES // 2))


def _kind(array: Any) -> _VectorType:
    if array.layout != "C":
        raise TypeError(f"vectors need a contiguous array, not {array}")
    return _VectorType(array.dtype)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(array.data, [values[1]])


def _load(_: Any, array: Any, index: Any) -> Any:
    """The vector that starts at an index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = context.get_value_type(signature.return_type).as_pointer()
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, pointer), align=4)

    return _kind(array)(array, types.intp), generate


def _repeat(_: Any, array: Any, index: Any) -> Any:
    """The number at an index, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = builder.load(_address(context, builder, signature, values))
        return _vector(context, builder, number, array.dtype, signature.return_type)

    return _kind(array)(array, types.intp), generate


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from an index on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(address, values[2].type.as_pointer()), align=4)

    return types.void(array, types.intp, _kind(array)), generate


def _masked(builder: Any, action: str, values: list[Any], count: Any, rest: Any = None) -> Any:
    """Call LLVM's masked load or store on the first `count` lanes."""
    lanes = ir.VectorType(count.type, LANES)
    counts = builder.insert_element(lanes(None), count, ir.IntType(32)(0))
    counts = builder.shuffle_vector(counts, counts, ir.VectorType(ir.IntType(32), LANES)(None))
    mask = builder.icmp_signed("<", lanes(list(range(LANES))), counts)
    values = [*values, ir.IntType(32)(4), mask, *([] if rest is None else [rest])]
    kind = ir.FunctionType(ir.VoidType() if rest is None else rest.type, [v.type for v in values])
    name = f"llvm.masked.{action}.v{LANES}f32.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _load_masked(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Like `load`, for the first `count` lanes of single precision. The others are 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        address = builder.bitcast(_address(context, builder, signature, values), kind.as_pointer())
        return _masked(builder, "load", [address], values[2], kind(None))

    return _kind(array)(array, types.intp, types.intp), generate


def _store_masked(_: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """Like `store`, for the first `count` lanes of single precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        address = builder.bitcast(address, values[3].type.as_pointer())
        _masked(builder, "store", [values[3], address], values[2])

    return types.void(array, types.intp, types.intp, _kind(array)), generate


def _root(_: Any, vector: Any) -> Any:
    """The square root in each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        name = f"llvm.sqrt.v{LANES}f{vector.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return vector(vector), generate


def _transpose(_: Any, array: Any, index: Any) -> Any:
    """Transpose the square of `LANES` vectors that starts at an index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = context.get_value_type(_kind(array)).as_pointer()
        first = builder.bitcast(_address(context, builder, signature, values), pointer)
        addresses = [builder.gep(first, [ir.IntType(32)(n)]) for n in range(LANES)]
        rows, zips = [builder.load(it, align=4) for it in addresses], (0, LANES // 2)
        for _ in range(LANES.bit_length() - 1):
            pairs = zip(rows, rows[LANES // 2 :], strict=False)
            rows = [_shuffle(start)(builder, *pair) for pair in pairs for start in zips]
        for row, address in zip(rows, addresses, strict=True):
            builder.store(row, address, align=4)

    return types.void(array, types.intp), generate


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring the line at an index into the cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        whole, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, signature, values), pointer)
        builder.call(function, [address, whole(0), whole(2), whole(1)])

    return types.void(array, types.intp), generate


prefetch: Any = intrinsic(_prefetch)
load: Any = intrinsic(_load)
repeat: Any = intrinsic(_repeat)
store: Any = intrinsic(_store)
load_masked: Any = intrinsic(_load_masked)
store_masked: Any = intrinsic(_store_masked)
root: Any = intrinsic(_root)
transpose: Any = intrinsic(_transpose)


@register_jitable
def aligned(size: int) -> Pixels:
    """Zeros that start with a line of the cache. A vector across two lines takes twice as long."""
    room = np.zeros(size + LANES, np.float32)
    start = -np.int64(room.ctypes.data) // room.itemsize % LANES
    return room[start : start + size]


@compiled
def load_some(array: Pixels, at: int, count: int) -> Vector:
    """Read up to `count` numbers. Only a row's end takes a mask, which can be slow."""
    return load(array, at) if count >= LANES else load_masked(array, at, count)


@compiled
def store_some(array: Pixels, at: int, count: int, vector: Vector) -> None:
    """Write up to `count` numbers."""
    if count >= LANES:
        store(array, at, vector)
    else:
        store_masked(array, at, count, vector)


@compiled
def products(
    start: Vector,
    numbers: Pixels,
    at: int,
    step: int,
    offsets: Indices,
    vectors: Pixels,
    first: int,
) -> Sums:
    """For each ``n`` below `SUMS`, `start` plus this sum over ``k``::

    numbers.flat[at + n * step + offsets[k]] * vectors.flat[first + k * LANES :][:LANES]
    """
    a = b = c = d = e = f = start
    for k in range(len(offsets)):
        vector, index = load(vectors, first + k * LANES), at + offsets[k]
        a += vector * repeat(numbers, index)
        b += vector * repeat(numbers, index + step)
        c += vector * repeat(numbers, index + 2 * step)
        d += vector * repeat(numbers, index + 3 * step)
        e += vector * repeat(numbers, index + 4 * step)
        f += vector * repeat(numbers, index + 5 * step)
    return a, b, c, d, e, f


@compiled
def store_all(array: Pixels, at: int, step: int, vectors: tuple[Vector, ...]) -> None:
    """Write some vectors, each `step` further on."""
    for n in range(len(vectors)):
        store(array, at + n * step, vectors[n])
