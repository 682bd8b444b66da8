"""The innermost step of a convolution layer, written for the processor's vector registers.

Numba's own loops keep too few sums in registers, and BLAS is slow on products this small.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# One step makes so many channels at so many neighbouring pixels. Its sums just fit the registers.
GROUP = 8
LANES = 32 if binding.get_host_cpu_features().get("avx512f") else 8

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


def _products(
    _: Any, source: Any, offsets: Any, weights: Any, least: Any, out: Any, at: Any
) -> Any:
    """With ``(y, g, x) = at``, for each ``c`` of a `GROUP` and `LANES` values ``i`` from ``x`` on::

        total = weights[g, -1, c] + sum(weights[g, k, c] * source.flat[offsets[k] + i] for k in ...)
        out[y, g * GROUP + c, i] += max(total, least)

    The arrays are contiguous, `offsets` holds 64-bit integers, and the others float32.
    """
    place = types.UniTuple(types.intp, 3)
    return types.void(source, offsets, weights, types.float32, out, place), _generate


accumulate: Any = intrinsic(_products)


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    source, offsets, weights, out = (
        context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 1, 2, 4)
    )
    y, g, x = (builder.extract_value(arguments[5], n) for n in range(3))
    channels, pitch = (builder.extract_value(out.shape, n) for n in (1, 2))
    whole, terms = x.type, offsets.nitems

    def index(row: Any, length: Any, column: Any) -> Any:
        return builder.add(builder.mul(row, length), column)

    def spread(value: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    def pixels(array: Any, offset: Any) -> Any:
        start = builder.gep(array.data, [builder.add(offset, x)])
        return builder.bitcast(start, _VECTOR.as_pointer())

    def row_of_weights(k: Any) -> list[Any]:
        row = index(g, builder.add(terms, whole(1)), k)
        first = builder.gep(weights.data, [builder.mul(row, whole(GROUP))])
        return [spread(builder.load(builder.gep(first, [whole(c)]))) for c in range(GROUP)]

    sums = [cgutils.alloca_once_value(builder, bias) for bias in row_of_weights(terms)]
    with cgutils.for_range(builder, terms) as loop:
        offset = builder.load(builder.gep(offsets.data, [loop.index]))
        values = builder.load(pixels(source, offset), align=4)
        for total, weight in zip(sums, row_of_weights(loop.index), strict=True):
            product = builder.fmul(values, weight, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    least = spread(arguments[3])
    for c, total in enumerate(map(builder.load, sums)):
        line = index(y, channels, index(g, whole(GROUP), whole(c)))
        target = pixels(out, builder.mul(line, pitch))
        limited = builder.select(builder.fcmp_ordered("<", total, least), least, total)
        builder.store(builder.fadd(builder.load(target, align=4), limited), target, align=4)
