"""The ground under each moving pixel, as a square of the reference around it predicts it (ordinary kriging).

Every square has the same shape, so one factorisation of the reference's covariance serves them all.
"""

import math
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.compiled import helper
from fbmreg.estimators.mlfbm.simd import WIDTH, Simd, exp2, load, log2, scratch, spread, store
from fbmreg.estimators.mlfbm.triangular import factorise
from fbmreg.estimators.mlfbm.workspace import (
    ALPHA,
    DOWN,
    DR,
    DS,
    DT,
    KRIGING_VARIANCE,
    PREDICTED,
    PRESENT,
    RIGHT,
    Workspace,
)

SIDE = 6  # the loops below need its square to be a multiple of 4
SQUARE = SIDE * SIDE

# Rows of the squares, after a weight for each of their pixels: the rest of the prediction, and their corner.
_LEVEL, _TOP, _LEFT = range(SQUARE, SQUARE + 3)

_NUDGES = np.array(sorted(np.ndindex(5, 5), key=lambda at: math.dist(at, (2, 2))))[:21] - 2
_TINY = 1e-10  # keeps the slope finite where two pixels coincide and there is no blur


class Ground(NamedTuple):
    """The texture that both images show, at unit amplitude. Distances are in reference pixels."""

    hurst: float
    metric: tuple[float, float, float]  # d² = m₀·down² + m₁·down·right + m₂·right²
    blur_squared: float  # between the two images
    with_first: np.ndarray  # the covariance of a square's pixels with its first
    whitening: np.ndarray  # lower triangular; it turns a square into independent differences, after a first zero


@helper
def to_reference(down: Simd, right: Simd, rst: np.ndarray) -> tuple[Simd, Simd]:
    """Eq. 1 inverted, with α in radians."""
    cos, sin = math.cos(rst[2]) / rst[3], math.sin(rst[2]) / rst[3]
    down, right = down - rst[0], right - rst[1]
    return cos * down - sin * right, sin * down + cos * right


@helper
def covariance(down: float, right: float, hurst: float, metric: tuple[float, float, float], blur_px: float) -> float:
    """Of unit fBm, but for a constant, which no difference sees."""
    return -0.5 * (metric[0] * down * down + (metric[1] * down + metric[2] * right) * right + blur_px**2) ** hurst


@helper
def describe(hurst: float, metric: tuple[float, float, float], blur_px: tuple[float, float], noise: float) -> Ground:
    """`noise` is the variance of the reference's."""
    table = np.zeros((SIDE, 2 * SIDE))  # negative columns count from the end
    for row in range(SIDE):
        for col in range(1 - SIDE, SIDE):
            table[row, col] = covariance(float(row), float(col), hurst, metric, blur_px[0])
    table[0, 0] += noise
    size, with_first = SQUARE - 1, np.zeros((1, SQUARE), np.float32)
    factor = np.zeros((size, size))
    for i in range(SQUARE):
        with_first[0, i] = table[i // SIDE, i % SIDE]
        for j in range(1, i + 1):
            between = table[i // SIDE - j // SIDE, i % SIDE - j % SIDE] + table[0, 0]
            factor[i - 1, j - 1] = between - table[i // SIDE, i % SIDE] - table[j // SIDE, j % SIDE]
    factorise(factor, size)
    exact, whitening = np.zeros((SQUARE, SQUARE)), np.zeros((SQUARE, SQUARE), np.float32)
    for i in range(size):
        exact[i, 0], exact[i, i + 1] = -1.0, 1.0
        for k in range(i):
            weight = factor[i, k]
            for j in range(SQUARE):
                exact[i, j] -= weight * exact[k, j]
        for j in range(SQUARE):
            exact[i, j] *= factor[i, i]
            whitening[i + 1, j] = exact[i, j]
    return Ground(hurst, metric, (blur_px[0] ** 2 + blur_px[1] ** 2) / 2, with_first, whitening)


@helper
def _whole_squares(reference: np.ndarray) -> np.ndarray:
    """1 at each pixel where a square starts that has no missing pixel."""
    rows, cols = reference.shape
    whole, tall = np.zeros((rows, cols)), np.zeros((1, cols))
    for row in range(rows - 1, -1, -1):
        wide = 0
        for col in range(cols - 1, -1, -1):
            tall[0, col] = tall[0, col] + 1 if not math.isnan(reference[row, col]) else 0
            wide = wide + 1 if tall[0, col] >= SIDE else 0
            whole[row, col] = wide >= SIDE
    return whole


@helper
def gather(
    reference: np.ndarray, moving: np.ndarray, workspace: Workspace, ground: Ground, rst: np.ndarray
) -> tuple[np.ndarray, int]:
    """Give each moving pixel the whole square most nearly centred on it. Marks and counts those that have one."""
    images, whole = workspace.images, _whole_squares(reference)
    squares = np.zeros((SQUARE + 3, workspace.end), np.float32)
    middle_row, middle_col = (reference.shape[0] - 1) / 2, (reference.shape[1] - 1) / 2
    cos, sin, count = math.cos(rst[ALPHA]) / rst[DR], math.sin(rst[ALPHA]) / rst[DR], 0
    for row in range(moving.shape[0]):
        for col in range(moving.shape[1]):
            at = workspace.first + row * workspace.stride + col
            down, right = images[DOWN, at] - rst[DT], images[RIGHT, at] - rst[DS]
            first_row = math.floor(cos * down - sin * right + middle_row - SIDE / 2 + 1)
            first_col = math.floor(sin * down + cos * right + middle_col - SIDE / 2 + 1)
            images[PRESENT, at] = 0.0
            for k in range(0 if math.isnan(moving[row, col]) else len(_NUDGES)):
                top, left = first_row + _NUDGES[k, 0], first_col + _NUDGES[k, 1]
                if 0 <= top < whole.shape[0] and 0 <= left < whole.shape[1] and whole[top, left]:
                    level = squares[_LEVEL, at] = reference[top, left]
                    squares[_TOP, at], squares[_LEFT, at] = top - middle_row, left - middle_col
                    for r in range(SIDE):
                        for c in range(SIDE):
                            value = reference[np.uint64(top + r), np.uint64(left + c)]
                            squares[r * SIDE + c, np.uint64(at)] = value - level
                    images[PRESENT, at] = 1.0
                    count += 1
                    break
    values = scratch(1, SQUARE)
    for at in range(workspace.first, workspace.end, WIDTH):
        for k in range(SQUARE):
            values[0, k] = load(squares, k, at)
        _solve(ground.whitening, values)
        rest = load(squares, _LEVEL, at)
        for k in range(SQUARE):
            store(squares, k, at, values[0, k])
            rest -= (ground.with_first[0, k] - ground.with_first[0, 1]) * values[0, k]
        store(squares, _LEVEL, at, rest)
    return squares, count


@helper
def _solve(whitening: np.ndarray, values: Simd) -> Simd:
    """Replace v by WᵀWv, four rows at a time to share the loads. Returns |Wv|²."""
    squared = spread(0.0)
    for last in range(SQUARE - 1, 2, -4):
        a = b = c = d = spread(0.0)
        for k in range(last + 1):
            value = values[0, k]
            a += whitening[last, k] * value
            b += whitening[last - 1, k] * value
            c += whitening[last - 2, k] * value
            d += whitening[last - 3, k] * value
        values[0, last], values[0, last - 1], values[0, last - 2], values[0, last - 3] = a, b, c, d
        squared += a * a + b * b + c * c + d * d
    for first in range(0, SQUARE, 4):
        a = b = c = d = spread(0.0)
        for k in range(first, SQUARE):
            value = values[0, k]
            a += whitening[k, first] * value
            b += whitening[k, first + 1] * value
            c += whitening[k, first + 2] * value
            d += whitening[k, first + 3] * value
        values[0, first], values[0, first + 1], values[0, first + 2], values[0, first + 3] = a, b, c, d
    return squared


@helper
def predict(workspace: Workspace, squares: np.ndarray, ground: Ground, rst: np.ndarray) -> None:
    """Fill in the prediction, and for pure fBm its variance.

    Under blur the variance is left at zero. How it differs between whole and half pixels depends on detail finer than
    a pixel, which the model only guesses for a real sensor.
    """
    images, metric, exponent = workspace.images, ground.metric, spread(ground.hurst - 1)
    cos, sin = math.cos(rst[ALPHA]) / rst[DR], math.sin(rst[ALPHA]) / rst[DR]
    slopes, weights, common = scratch(1, SQUARE), scratch(1, SQUARE), ground.with_first[0, 1]
    for at in range(workspace.first, workspace.end, WIDTH):
        down, right = to_reference(load(images, DOWN, at), load(images, RIGHT, at), rst)
        inside_down, inside_right = down - load(squares, _TOP, at), right - load(squares, _LEFT, at)
        value = load(squares, _LEVEL, at)
        for row in range(SIDE):
            gap = inside_down - row
            constant, linear = metric[0] * gap * gap + (ground.blur_squared + _TINY), metric[1] * gap
            for col in range(SIDE):
                k, gap = row * SIDE + col, inside_right - col
                squared = (metric[2] * gap + linear) * gap + constant
                slopes[0, k] = exp2(exponent * log2(squared))
                weights[0, k] = -0.5 * slopes[0, k] * squared
                value += (weights[0, k] - common) * load(squares, k, at)  # they sum to zero, so this only saves digits
        strength = ground.hurst * load(images, PRESENT, at)
        for target in range(
            PREDICTED,
            KRIGING_VARIANCE + 1 if ground.blur_squared == 0 else KRIGING_VARIANCE,
            KRIGING_VARIANCE - PREDICTED,
        ):
            if target == KRIGING_VARIANCE:
                value = ground.with_first[0, 0] - 2 * weights[0, 0]
                for k in range(SQUARE):
                    weights[0, k] -= ground.with_first[0, k]
                value -= _solve(ground.whitening, weights)
                weights[0, 0] += 1.0
                strength *= -2.0
            downwards = rightwards = spread(0.0)
            for row in range(SIDE):
                line = spread(0.0)
                for col in range(SIDE):
                    k = row * SIDE + col
                    part = slopes[0, k] * (weights[0, k] if target == KRIGING_VARIANCE else load(squares, k, at))
                    line += part
                    rightwards += part * (col - inside_right)
                downwards += line * (row - inside_down)
            by_down = strength * (metric[0] * downwards + 0.5 * metric[1] * rightwards)
            by_right = strength * (0.5 * metric[1] * downwards + metric[2] * rightwards)
            store(images, target, at, value * load(images, PRESENT, at))
            store(images, target + 1 + DT, at, -cos * by_down - sin * by_right)
            store(images, target + 1 + DS, at, sin * by_down - cos * by_right)
            store(images, target + 1 + ALPHA, at, down * by_right - right * by_down)
            store(images, target + 1 + DR, at, (-1 / rst[DR]) * (down * by_down + right * by_right))
