"""Two inner loops, written for the processor's vector registers.

Numba's own loops keep too few sums in registers, and BLAS is slow on products this small. The
arrays are contiguous, offsets are 64-bit integers, and all else is float32.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from napari_surelet.arrays import Floats, Pixels

# `multiply_runs` makes so many channels at so many neighbouring pixels. Its sums just fit the
# registers.
VECTOR = 16 if binding.get_host_cpu_features().get("avx512f") else 8
GROUP, LANES = 4, 3 * VECTOR
# `add_runs` makes so many pixels.
RUN = 64


def packed(matrix: Floats, bias: Floats | float = 0) -> Pixels:
    """Weights by output and term, in the order in which `multiply_runs` reads them."""
    *stack, outputs, terms = matrix.shape
    rows = np.zeros((*stack, outputs + -outputs % GROUP, terms + 1), np.float32)
    rows[..., :outputs, :-1], rows[..., :outputs, -1] = matrix, bias
    return np.ascontiguousarray(rows.reshape(*stack, -1, GROUP, terms + 1).swapaxes(-1, -2))


def _add_runs(_: Any, source: Any, offsets: Any, taps: Any, out: Any, x: Any) -> Any:
    """For `RUN` values ``i`` from ``x`` on::

    out.flat[i] = sum(taps[k] * source.flat[offsets[k] + i] for k in ...)
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(context, builder, signature, arguments, RUN)
        (source, offsets, taps, out), x = code.arrays(0, 1, 2, 3), arguments[4]
        total = cgutils.alloca_once_value(builder, code.vector(None))
        with cgutils.for_range(builder, offsets.nitems) as loop:
            values = code.load(source, code.item(offsets, loop.index), x)
            code.add_product(total, values, code.spread(code.item(taps, loop.index)))
        code.store(builder.load(total), out, x.type(0), x)

    _check(offsets, source, taps, out)
    return types.void(source, offsets, taps, out, types.intp), generate


def _multiply_runs(_: Any, source: Any, offsets: Any, weights: Any, out: Any, at: Any) -> Any:
    """With ``(g, x) = at``, for each ``c`` of a `GROUP` and `LANES` values ``i`` from ``x`` on::

    total = sum(weights[g, k, c] * source.flat[offsets[k] + i] for k in ...)
    out[g * GROUP + c, i] = total + weights[g, -1, c]
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(context, builder, signature, arguments, VECTOR)
        (source, offsets, weights, out), (g, x) = code.arrays(0, 1, 2, 3), code.numbers(4)
        terms, whole = offsets.nitems, x.type
        columns = [builder.add(x, whole(at)) for at in range(0, LANES, VECTOR)]

        def weight(k: Any, c: int) -> Any:
            return code.spread(code.item(weights, code.index(weights, g, k, whole(c))))

        biases = [weight(terms, c) for c in range(GROUP)]
        sums = [[cgutils.alloca_once_value(builder, bias) for _ in columns] for bias in biases]
        with cgutils.for_range(builder, terms) as loop:
            runs = [code.load(source, code.item(offsets, loop.index), at) for at in columns]
            for c, totals in enumerate(sums):
                factor = weight(loop.index, c)
                for total, values in zip(totals, runs, strict=True):
                    code.add_product(total, values, factor)
        for c, totals in enumerate(sums):
            line = code.index(out, builder.add(builder.mul(g, whole(GROUP)), whole(c)), whole(0))
            for total, at in zip(totals, columns, strict=True):
                code.store(builder.load(total), out, line, at)

    _check(offsets, source, weights, out)
    return types.void(source, offsets, weights, out, types.UniTuple(types.intp, 2)), generate


def _check(offsets: Any, *arrays: Any) -> None:
    found = [(array.dtype, array.layout) for array in (offsets, *arrays)]
    if found != [(types.int64, "C"), *[(types.float32, "C")] * len(arrays)]:
        raise TypeError(f"vector loops take contiguous arrays of int64 and float32, not {found}")


add_runs: Any = intrinsic(_add_runs)
multiply_runs: Any = intrinsic(_multiply_runs)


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

    def add_product(self, total: Any, values: Any, factor: Any) -> None:
        product = self.builder.fmul(values, factor, flags=["contract"])
        added = self.builder.fadd(self.builder.load(total), product, flags=["contract"])
        self.builder.store(added, total)

    def load(self, array: Any, start: Any, x: Any) -> Any:
        return self.builder.load(self._pointer(array, start, x), align=4)

    def store(self, values: Any, array: Any, start: Any, x: Any) -> None:
        self.builder.store(values, self._pointer(array, start, x), align=4)

    def _pointer(self, array: Any, start: Any, x: Any) -> Any:
        first = self.builder.gep(array.data, [self.builder.add(start, x)])
        return self.builder.bitcast(first, self.vector.as_pointer())
