"""The weighted sum of four by four pixels, a row in each instruction."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_TAPS = 4


def _four_by_four(typing_context: Any, values: Any, first: Any, weights: Any, down: Any, across: Any) -> Any:
    """Of the square that starts at the flat index `first`, under the rows `down` and `across` of `weights`.

    Both arrays are contiguous and of one type. The weights of a row sum to one, so the sum is taken about one of the
    pixels, and level ground stays exactly level.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar, lane = context.get_value_type(values.dtype), ir.IntType(32)
        row_type, (_, start, _, downwards, rightwards) = ir.VectorType(scalar, _TAPS), arguments
        pixels, table = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2))
        step = builder.extract_value(pixels.shape, 1)

        def load(array: Any, base: Any, times: Any, count: Any) -> Any:
            at = builder.gep(array.data, [builder.add(base, builder.mul(times, count))])
            return builder.load(builder.bitcast(at, row_type.as_pointer()), align=1)

        def spread(row: Any, which: int) -> Any:
            return builder.shuffle_vector(row, row, ir.Constant(ir.VectorType(lane, _TAPS), [which] * _TAPS))

        rows = [load(pixels, start, step, step.type(row)) for row in range(_TAPS)]
        by_row, by_col = (load(table, step.type(0), each, step.type(_TAPS)) for each in (downwards, rightwards))
        level = spread(rows[1], 1)
        terms = [builder.fmul(builder.fsub(row, level), spread(by_row, k)) for k, row in enumerate(rows)]
        columns = builder.fmul(builder.fadd(builder.fadd(*terms[:2]), builder.fadd(*terms[2:])), by_col)
        parts = [builder.extract_element(columns, lane(k)) for k in range(_TAPS)]
        summed = builder.fadd(builder.fadd(*parts[:2]), builder.fadd(*parts[2:]))
        return builder.fadd(summed, builder.extract_element(level, lane(0)))

    return values.dtype(values, types.intp, weights, types.intp, types.intp), generate


four_by_four: Any = intrinsic(_four_by_four)
