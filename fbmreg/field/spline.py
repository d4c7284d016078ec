"""Interpolation by a quintic B-spline.

Whitening gives the finest detail much weight, and a cubic spline moves that detail too little. That would push every
estimate away from whole pixels, by up to 0.017 px. A quintic is about what kriging does under the model's blur.
"""

import math
from typing import Any

import cv2
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

TAPS = 6
BEFORE = 2  # of the taps lie before the pixel that a position rounds down to
FRACTIONS = 512  # of a pixel, that positions are rounded to
LANES = 8  # pixels that one instruction loads, of which the last two get no weight

_PREFILTER_RADIUS = 7  # beyond which the weights are about a thousandth of the first


def _b_spline(x: np.ndarray) -> np.ndarray:
    terms = [(-1) ** k * math.comb(6, k) * np.maximum(3 - np.abs(x) - k, 0) ** 5 for k in range(3)]
    return np.sum(terms, 0) / math.factorial(5)


def _prefilter() -> np.ndarray:
    offsets = np.fft.fftfreq(64, 1 / 64)
    inverse = np.fft.ifft(1 / np.fft.fft(_b_spline(offsets))).real
    return inverse[np.arange(-_PREFILTER_RADIUS, _PREFILTER_RADIUS + 1)].astype(np.float32)


_PREFILTER = _prefilter()
# (FRACTIONS, LANES): the weights of the taps, for each fraction of a pixel.
WEIGHTS = _b_spline(np.arange(FRACTIONS)[:, None] / FRACTIONS + BEFORE - np.arange(LANES)).astype(np.float32)


def coefficients(values: np.ndarray) -> np.ndarray:
    """Of the spline that passes through float32 values, shaped (rows, cols)."""
    return cv2.sepFilter2D(values, -1, _PREFILTER, _PREFILTER)


def _interpolated(typing_context: Any, values: Any, first: Any, weights: Any, down: Any, across: Any) -> Any:
    """The sum over the taps that start at a flat index, under the rows `down` and `across` of `WEIGHTS`. Unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, lane = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
        pixels, table = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2))
        by_row, by_col = (builder.gep(table.data, [builder.mul(each, each.type(LANES))]) for each in arguments[3:])

        def load(address: Any) -> Any:
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

        def shuffled(value: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(lane, LANES), order))

        summed = None
        address = builder.gep(pixels.data, [arguments[1]])
        for tap in range(TAPS):
            weight = builder.load(builder.gep(by_row, [lane(tap)]))
            spread = shuffled(builder.insert_element(vector(ir.Undefined), weight, lane(0)), [0] * LANES)
            term = builder.fmul(load(address), spread, flags=("contract",))
            summed = term if summed is None else builder.fadd(summed, term, flags=("contract",))
            address = builder.gep(address, [builder.extract_value(pixels.shape, 1)])
        summed = builder.fmul(summed, load(by_col))
        for half in (4, 2, 1):
            summed = builder.fadd(summed, shuffled(summed, [(k + half) % LANES for k in range(LANES)]))
        return builder.extract_element(summed, lane(0))

    return types.float32(values, types.intp, weights, types.intp, types.intp), generate


interpolated: Any = intrinsic(_interpolated)
