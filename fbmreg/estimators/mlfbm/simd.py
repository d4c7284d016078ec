"""A numba type for a SIMD vector: sixteen float32 values that one instruction works on together.

It is an LLVM vector, so each operation is one instruction on AVX-512 and a few on narrower processors. Nothing
depends on the compiler choosing to vectorise a loop. An ordinary number that is mixed with it fills the vector.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
Simd = Any  # a value of the numba type, or an array of them: neither exists outside compiled code

_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


class SimdType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="simd")


_SIMD = SimdType()


@register_model(SimdType)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _SIMD:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTEGERS, None))


def _unary(emit: Callable[[Any, Any], Any], result: Any = _SIMD) -> Any:
    def typer(typing_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(builder, _as_vector(context, builder, arguments[0], value))

        return result(value), generate

    return intrinsic(typer)


def _define(operations: list[Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    def typer(typing_context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors = [_as_vector(context, builder, *each) for each in zip(arguments, signature.args, strict=True)]
            return emit(builder, *vectors)

        return _SIMD(left, right), generate

    instruction = intrinsic(typer)

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba wants the very signature of the lambda
        return (lambda left, right: instruction(left, right)) if _SIMD in (left, right) else None

    for operation in operations:
        overload(operation)(choose)


_FUSE = ("contract",)
_define([operator.add, operator.iadd], lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define([operator.sub, operator.isub], lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define([operator.mul, operator.imul], lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define([operator.truediv], lambda builder, a, b: builder.fdiv(a, b))


def _larger(builder: Any, first: Any, second: Any) -> Any:
    """The second where the first is NaN."""
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def larger(first: Simd, second: Simd) -> Simd:
    """Of each pair of values. It exists only in compiled code."""
    raise NotImplementedError


_define([larger], _larger)


def _call(builder: Any, name: str, value: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f32"), [value])


def _sum(builder: Any, value: Any) -> Any:
    parts = [builder.fpext(builder.extract_element(value, ir.IntType(32)(i)), ir.DoubleType()) for i in range(WIDTH)]
    while len(parts) > 1:
        parts = [builder.fadd(a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _polynomial(builder: Any, coefficients: np.ndarray, x: Any) -> Any:
    value = _FLOATS(float(coefficients[-1]))
    for coefficient in coefficients[-2::-1]:
        value = builder.fadd(builder.fmul(value, x, flags=_FUSE), _FLOATS(float(coefficient)), flags=_FUSE)
    return value


def _approximate(function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float) -> np.ndarray:
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=[low, high])
    return series.convert(kind=np.polynomial.Polynomial).coef


def _log2(builder: Any, value: Any) -> Any:
    """The exponent from the bits, and a polynomial for a mantissa between √½ and √2."""
    bits = builder.bitcast(value, _INTEGERS)
    exponent = builder.ashr(builder.sub(bits, _INTEGERS(int(np.float32(0.5**0.5).view(np.int32)))), _INTEGERS(23))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _INTEGERS(23))), _FLOATS)
    coefficients = _approximate(lambda x: np.log2(1 + x), 8, 0.5**0.5 - 1, 2**0.5 - 1)
    fraction = _polynomial(builder, coefficients, builder.fsub(mantissa, _FLOATS(1.0)))
    return builder.fadd(builder.sitofp(exponent, _FLOATS), fraction)


def _exp2(builder: Any, value: Any) -> Any:
    """A polynomial for the fraction, and the whole part added to its exponent. Valid within ±126."""
    whole = _call(builder, "rint", value)
    fraction = _polynomial(builder, _approximate(np.exp2, 5, -0.5, 0.5), builder.fsub(value, whole))
    exponent = builder.shl(builder.fptosi(whole, _INTEGERS), _INTEGERS(23))
    return builder.bitcast(builder.add(builder.bitcast(fraction, _INTEGERS), exponent), _FLOATS)


spread = _unary(lambda builder, value: value)
total = _unary(_sum, types.float64)
log2 = _unary(_log2)
exp2 = _unary(_exp2)
_sqrt = _unary(lambda builder, value: _call(builder, "sqrt", value))


@overload(math.sqrt)
def _choose_sqrt(value):  # type: ignore[no-untyped-def]
    return (lambda value: _sqrt(value)) if value == _SIMD else None


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, first = (context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (1, 2))
    index = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), first)
    return builder.bitcast(builder.gep(array.data, [index]), _FLOATS.as_pointer())


def _is_float32_matrix(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float32, 2, "C")


def _load(typing_context: Any, array: Any, row: Any, first: Any) -> Any:
    def generate(context: Any, builder: Any, *given: Any) -> Any:
        return builder.load(_address(context, builder, *given), align=4)

    return (_SIMD(array, row, first), generate) if _is_float32_matrix(array) else None


def _store(typing_context: Any, array: Any, row: Any, first: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _as_vector(context, builder, arguments[3], value)
        builder.store(vector, _address(context, builder, signature, arguments), align=4)

    return (types.void(array, row, first, value), generate) if _is_float32_matrix(array) else None


def _scratch(typing_context: Any, rows: Any, columns: Any) -> Any:
    if not (isinstance(rows, types.IntegerLiteral) and isinstance(columns, types.IntegerLiteral)):
        return None
    shape, matrix = (rows.literal_value, columns.literal_value), types.Array(_SIMD, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        room = cgutils.alloca_once(builder, _FLOATS, size=shape[0] * shape[1])
        array, size = context.make_array(matrix)(context, builder), 4 * WIDTH
        sizes = [context.get_constant(types.intp, each) for each in (*shape, shape[1] * size, size)]
        context.populate_array(array, data=room, shape=sizes[:2], strides=sizes[2:], itemsize=sizes[3], meminfo=None)
        return array._getvalue()

    return matrix(rows, columns), generate


# load(array, row, first) and store(array, row, first, value) reach array[row, first : first + WIDTH], unchecked.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
# scratch(rows, columns) is a matrix of vectors of constant size on the stack: not cleared, and never to be returned.
scratch: Any = intrinsic(prefer_literal=True)(_scratch)
