"""Kernels that look values up in a lattice, and follow lines of sight over one of heights.

Positions are fractional (row, column) indices, shaped (2, n).
"""

import math

import numpy as np

from fbmreg._runtime.compiled import kernel, per_pixel

_LEAST_STEP = 0.5  # cells, so that no ridge is stepped over
_MET_M = 1e-5
_MOST_REFINEMENTS = 40


@per_pixel
def _bilinear(values: np.ndarray, row: float, col: float) -> float:
    rows, cols = values.shape
    row = 0.0 if math.isnan(row) else min(max(row, 0.0), rows - 1.0)
    col = 0.0 if math.isnan(col) else min(max(col, 0.0), cols - 1.0)
    top, left = int(row), int(col)
    bottom, right = min(top + 1, rows - 1), min(left + 1, cols - 1)
    down, across = row - top, col - left
    upper = (1 - across) * values[top, left] + across * values[top, right]
    lower = (1 - across) * values[bottom, left] + across * values[bottom, right]
    return (1 - down) * upper + down * lower


@kernel
def look_up(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Bilinear, and level beyond the edges."""
    result = np.empty(indices.shape[1])
    for point in range(len(result)):
        result[point] = _bilinear(values, indices[0, point], indices[1, point])
    return result


@kernel
def horner(coefficients: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Each pixel's own polynomials, (powers from the highest, 2, rows, cols), at its own value."""
    result = np.empty(coefficients.shape[1:])
    for axis in range(2):
        for row in range(at.shape[0]):
            for col in range(at.shape[1]):
                value = 0.0
                for power in range(len(coefficients)):
                    value = value * at[row, col] + coefficients[power, axis, row, col]
                result[axis, row, col] = value
    return result


@per_pixel
def _clearance(heights: np.ndarray, rays: np.ndarray, point: int, top: float, span: float, share: float) -> float:
    """How far a ray is above the ground, at this share of its way down."""
    first, middle, last = (2 * share - 1) * (share - 1), 4 * share * (1 - share), share * (2 * share - 1)
    row = first * rays[0, 0, point] + middle * rays[1, 0, point] + last * rays[2, 0, point]
    col = first * rays[0, 1, point] + middle * rays[1, 1, point] + last * rays[2, 1, point]
    return top - share * span - _bilinear(heights, row, col)


@kernel
def first_hits(heights: np.ndarray, rays: np.ndarray, top: float, span: float, steepest: float) -> np.ndarray:
    """The height at which each ray first meets the ground.

    `rays` (3, 2, n) are where they pass `top`, half of `span` below it, and all of it; no ground lies outside that.
    `steepest` bounds the metres from cell to cell, and so how far a ray can safely be followed in one step.
    """
    result = np.empty(rays.shape[2])
    for point in range(len(result)):
        cells = math.hypot(rays[2, 0, point] - rays[0, 0, point], rays[2, 1, point] - rays[0, 1, point])
        if math.isnan(cells):
            result[point] = np.nan
            continue
        upper = lower = 0.0
        above = below = _clearance(heights, rays, point, top, span, 0.0)
        while below > 0 and lower < 1:
            upper, above = lower, below
            lower = min(upper + max(above / (span + steepest * cells), _LEAST_STEP / (cells + 1)), 1.0)
            below = _clearance(heights, rays, point, top, span, lower)
        share = lower
        for _ in range(_MOST_REFINEMENTS if below < 0 < above else 0):  # false position, by the Illinois rule
            share = upper + (lower - upper) * above / (above - below)
            gap = _clearance(heights, rays, point, top, span, share)
            if abs(gap) < _MET_M:
                break
            if gap * below < 0:
                upper, above = lower, below
            else:
                above /= 2
            lower, below = share, gap
        result[point] = top - share * span
    return result


@kernel
def are_hidden(heights: np.ndarray, indices: np.ndarray, leans: np.ndarray, top: float, steepest: float) -> np.ndarray:
    """Whether the way up to the camera passes under the ground. `leans` (2, n) are its cells for each metre."""
    result = np.zeros(indices.shape[1], np.bool_)
    for point in range(len(result)):
        row, col, down, across = indices[0, point], indices[1, point], leans[0, point], leans[1, point]
        lean = math.hypot(down, across)
        closing = steepest * lean - 1  # the most that the ground can gain on the ray, for each metre
        if math.isnan(closing + row + col) or closing <= 0:
            continue
        start = _bilinear(heights, row, col)
        rise = _LEAST_STEP / lean
        while start + rise < top and not result[point]:
            gap = start + rise - _bilinear(heights, row + rise * down, col + rise * across)
            result[point] = gap < 0
            rise += max(gap / closing, _LEAST_STEP / lean)
    return result
