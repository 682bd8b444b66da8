"""Two inner loops, written for the processor's vector registers.

Numba's own loops keep too few sums in registers, and BLAS is slow on products this small. The
arrays are contiguous, offsets are 64-bit integers, and all else is float32.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# `accumulate` makes so many channels at so many neighbouring pixels. Its sums just fit the
# registers.
GROUP = 8
LANES = 32 if binding.get_host_cpu_features().get("avx512f") else 8
# `add_runs` makes so many pixels.
RUN = 64


def _add_runs(_: Any, source: Any, offsets: Any, taps: Any, out: Any, at: Any) -> Any:
    """With ``(start, x) = at``, for `RUN` values ``i`` from ``x`` on::

    out.flat[start + i] = sum(taps[k] * source.flat[offsets[k] + i] for k in ...)
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(context, builder, signature, arguments, RUN)
        (source, offsets, taps, out), (start, x) = code.arrays(0, 1, 2, 3), code.numbers(4)
        total = cgutils.alloca_once_value(builder, code.vector(None))
        with cgutils.for_range(builder, offsets.nitems) as loop:
            values = code.load(source, code.item(offsets, loop.index), x)
            code.add_product(total, values, code.item(taps, loop.index))
        code.store(builder.load(total), out, start, x)

    _check(offsets, source, taps, out)
    return types.void(source, offsets, taps, out, types.UniTuple(types.intp, 2)), generate


def _accumulate(
    _: Any, source: Any, offsets: Any, weights: Any, low: Any, out: Any, at: Any
) -> Any:
    """With ``(y, g, x) = at``, for each ``c`` of a `GROUP` and `LANES` values ``i`` from ``x`` on::

    total = weights[g, -1, c] + sum(weights[g, k, c] * source.flat[offsets[k] + i] for k in ...)
    out[y, g * GROUP + c, i] += max(total, low)
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(context, builder, signature, arguments, LANES)
        (source, offsets, weights, out), (y, g, x) = code.arrays(0, 1, 2, 4), code.numbers(5)
        low, terms, whole = code.spread(arguments[3]), offsets.nitems, x.type

        def weight(k: Any, c: int) -> Any:
            return code.item(weights, code.index(weights, g, k, whole(c)))

        biases = (code.spread(weight(terms, c)) for c in range(GROUP))
        sums = [cgutils.alloca_once_value(builder, bias) for bias in biases]
        with cgutils.for_range(builder, terms) as loop:
            values = code.load(source, code.item(offsets, loop.index), x)
            for c, total in enumerate(sums):
                code.add_product(total, values, weight(loop.index, c))
        for c, total in enumerate(map(builder.load, sums)):
            line = code.index(out, y, builder.add(builder.mul(g, whole(GROUP)), whole(c)), whole(0))
            limited = builder.select(builder.fcmp_ordered("<", total, low), low, total)
            code.store(builder.fadd(code.load(out, line, x), limited), out, line, x)

    _check(offsets, source, weights, out)
    place = types.UniTuple(types.intp, 3)
    return types.void(source, offsets, weights, types.float32, out, place), generate


def _check(offsets: Any, *arrays: Any) -> None:
    found = [(array.dtype, array.layout) for array in (offsets, *arrays)]
    if found != [(types.int64, "C"), *[(types.float32, "C")] * len(arrays)]:
        raise TypeError(f"vector loops take contiguous arrays of int64 and float32, not {found}")


add_runs: Any = intrinsic(_add_runs)
accumulate: Any = intrinsic(_accumulate)


class _Code:
    """Writes the LLVM instructions of one call, on vectors of so many `lanes`."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any, lanes: int) -> None:
        self.context, self.builder = context, builder
        self.kinds, self.values = signature.args, values
        self.vector = ir.VectorType(ir.FloatType(), lanes)

    def arrays(self, *places: int) -> list[Any]:
        made = (self.context.make_array(self.kinds[n]) for n in places)
        pairs = zip(made, places, strict=True)
        return [array(self.context, self.builder, self.values[n]) for array, n in pairs]

    def numbers(self, place: int) -> Any:
        return cgutils.unpack_tuple(self.builder, self.values[place])

    def index(self, array: Any, first: Any, *others: Any) -> Any:
        for axis, other in enumerate(others, 1):
            length = self.builder.extract_value(array.shape, axis)
            first = self.builder.add(self.builder.mul(first, length), other)
        return first

    def item(self, array: Any, index: Any) -> Any:
        return self.builder.load(self.builder.gep(array.data, [index]))

    def spread(self, value: Any) -> Any:
        first = self.builder.insert_element(self.vector(None), value, ir.IntType(32)(0))
        zeros = ir.VectorType(ir.IntType(32), self.vector.count)(None)
        return self.builder.shuffle_vector(first, first, zeros)

    def add_product(self, total: Any, values: Any, weight: Any) -> None:
        product = self.builder.fmul(values, self.spread(weight), flags=["contract"])
        added = self.builder.fadd(self.builder.load(total), product, flags=["contract"])
        self.builder.store(added, total)

    def load(self, array: Any, start: Any, x: Any) -> Any:
        return self.builder.load(self._pointer(array, start, x), align=4)

    def store(self, values: Any, array: Any, start: Any, x: Any) -> None:
        self.builder.store(values, self._pointer(array, start, x), align=4)

    def _pointer(self, array: Any, start: Any, x: Any) -> Any:
        first = self.builder.gep(array.data, [self.builder.add(start, x)])
        return self.builder.bitcast(first, self.vector.as_pointer())
