"""The small blocks of the fast likelihood: a moving pixel, its earlier neighbours, and a square of the reference.

Blocks are laid out side by side, one to a lane. Every block's square has the same shape, so one factorisation
of the reference's covariance serves them all.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fbmreg.compiled import helper
from fbmreg.estimators.lanes import WIDTH, Lanes, aligned_floats, as_lanes, exp2, lane_matrix, log2, spread
from fbmreg.estimators.triangular import factorise, solve_lower

SIDE = 6  # the loops below need its square to be a multiple of 4
SQUARE = SIDE * SIDE
NEIGHBOURS = 8
MEMBERS = NEIGHBOURS + 1  # the nearest neighbour comes first and anchors the differences; the predicted pixel is last

# Rows of Blocks.members.
DOWN, RIGHT, VALUE, PRESENT = range(4)

_LEAN = 0.5  # the square is centred this far from the predicted pixel towards its neighbours' mean position


def _by_distance(offsets: list[tuple[int, int]]) -> np.ndarray:
    return np.array(sorted(offsets, key=lambda offset: offset[0] ** 2 + offset[1] ** 2))


_EARLIER = _by_distance([(r, c) for r in range(-3, 1) for c in range(-3, 4) if (r, c) < (0, 0)])
_NUDGES = _by_distance([(r, c) for r in range(-2, 3) for c in range(-2, 3) if r * r + c * c < 6])


class Blocks(NamedTuple):
    number: int
    members: Lanes  # (group, row, member): moving coordinates, values, and 1 where the neighbour exists
    corners: Lanes  # (group, 3): the square's first pixel in reference coordinates, and 1 where the lane is used
    whitened: Lanes  # (group, SQUARE): the square's differences, made independent
    own: Lanes  # (group, NEIGHBOURS²): covariance of the moving differences under unit fBm


@helper
def to_reference(down: Lanes, right: Lanes, rst: np.ndarray) -> tuple[Lanes, Lanes]:
    """Eq. 1 inverted, with α in radians."""
    cos, sin = math.cos(rst[2]) / rst[3], math.sin(rst[2]) / rst[3]
    down, right = down - rst[0], right - rst[1]
    return cos * down - sin * right, sin * down + cos * right


@helper
def whitener(hurst: float, noise_variance: float, blur_px: float) -> np.ndarray:
    """The lower triangular matrix that turns a square of unit fBm into independent differences. Row 0 is zero."""
    structure = np.empty((SIDE, SIDE))
    for row in range(SIDE):
        for col in range(SIDE):
            structure[row, col] = 0.5 * (row * row + col * col + blur_px**2) ** hurst
    structure[0, 0] -= noise_variance
    size = SQUARE - 1
    factor = np.empty((size, size))
    for i in range(1, SQUARE):
        for j in range(1, i + 1):
            between = structure[abs(i // SIDE - j // SIDE), abs(i % SIDE - j % SIDE)] + structure[0, 0]
            factor[i - 1, j - 1] = structure[i // SIDE, i % SIDE] + structure[j // SIDE, j % SIDE] - between
    factorise(factor, size)
    matrix, column = np.zeros((SQUARE, SQUARE), np.float32), np.empty(size)
    for j in range(SQUARE):
        for i in range(size):
            column[i] = -1.0 if j == 0 else 1.0 if i == j - 1 else 0.0
        solve_lower(factor, column, size)
        for i in range(size):
            matrix[i + 1, j] = column[i]
    return matrix


@helper
def whole_squares(reference: np.ndarray) -> np.ndarray:
    """True at each pixel where a square starts that has no missing pixel."""
    rows, cols = reference.shape
    whole, tall = np.zeros((rows, cols), np.bool_), np.zeros(cols, np.int64)
    for row in range(rows - 1, -1, -1):
        wide = 0
        for col in range(cols - 1, -1, -1):
            tall[col] = tall[col] + 1 if not math.isnan(reference[row, col]) else 0
            wide = wide + 1 if tall[col] >= SIDE else 0
            whole[row, col] = wide >= SIDE
    return whole


@helper
def _find_members(moving: np.ndarray, row: int, col: int, found: np.ndarray) -> int:
    """Put the pixel last in `found`, after its nearest earlier neighbours; return how many it has."""
    count = 0
    for k in range(len(_EARLIER)):
        r, c = row + _EARLIER[k, 0], col + _EARLIER[k, 1]
        if r >= 0 and 0 <= c < moving.shape[1] and not math.isnan(moving[r, c]):
            found[count, 0], found[count, 1] = r, c
            count += 1
            if count == NEIGHBOURS:
                break
    # A copy of the anchor has a zero difference, and drops out of every sum.
    for k in range(count, NEIGHBOURS):
        found[k, 0], found[k, 1] = found[0, 0], found[0, 1]
    found[NEIGHBOURS, 0], found[NEIGHBOURS, 1] = row, col
    return count


@helper
def _find_square(whole: np.ndarray, row: float, col: float) -> tuple[int, int]:
    """The first pixel of the whole square that is most nearly centred on the place; -1 if none is near."""
    first_row, first_col = math.floor(row - SIDE / 2 + 1), math.floor(col - SIDE / 2 + 1)
    for k in range(len(_NUDGES)):
        r, c = first_row + _NUDGES[k, 0], first_col + _NUDGES[k, 1]
        if 0 <= r < whole.shape[0] and 0 <= c < whole.shape[1] and whole[r, c]:
            return r, c
    return -1, -1


@helper
def gather(
    reference: np.ndarray,
    moving: np.ndarray,
    coordinates: np.ndarray,
    rst: np.ndarray,
    whitening: np.ndarray,
    hurst: float,
    moving_blur_px: float,
) -> Blocks:
    """One block for each moving pixel that has an earlier neighbour and, at this geometry, reference around it."""
    room = moving.size // WIDTH + 1
    members = aligned_floats(room * 4 * MEMBERS).reshape(room, 4, MEMBERS, WIDTH)
    corners = aligned_floats(room * 3).reshape(room, 3, WIDTH)
    squares = aligned_floats(room * SQUARE).reshape(room, SQUARE, WIDTH)
    whole, found = whole_squares(reference), np.zeros((MEMBERS, 2), np.int64)
    middle_row, middle_col = (reference.shape[0] - 1) / 2, (reference.shape[1] - 1) / 2
    cos, sin = math.cos(rst[2]) / rst[3], math.sin(rst[2]) / rst[3]
    count = 0
    for row in range(moving.shape[0]):
        for col in range(moving.shape[1]):
            neighbours = _find_members(moving, row, col, found) if not math.isnan(moving[row, col]) else 0
            if neighbours == 0:
                continue
            group, lane = count // WIDTH, count % WIDTH
            down, right = (
                (1 - _LEAN) * coordinates[0, row, col] - rst[0],
                (1 - _LEAN) * coordinates[1, row, col] - rst[1],
            )
            for k in range(MEMBERS):
                r, c = found[k, 0], found[k, 1]
                members[group, DOWN, k, lane] = coordinates[0, r, c]
                members[group, RIGHT, k, lane] = coordinates[1, r, c]
                members[group, VALUE, k, lane] = moving[r, c] - moving[row, col]
                members[group, PRESENT, k, lane] = k < neighbours or k == NEIGHBOURS
                if k < neighbours:
                    down += _LEAN / neighbours * coordinates[0, r, c]
                    right += _LEAN / neighbours * coordinates[1, r, c]
            top, left = _find_square(
                whole, cos * down - sin * right + middle_row, sin * down + cos * right + middle_col
            )
            if top < 0:
                continue
            corners[group, 0, lane], corners[group, 1, lane] = top - middle_row, left - middle_col
            corners[group, 2, lane] = 1.0
            for r in range(SIDE):
                for c in range(SIDE):
                    squares[group, r * SIDE + c, lane] = reference[top + r, left + c] - reference[top, left]
            count += 1

    groups = (count + WIDTH - 1) // WIDTH
    for lane in range(count - (groups - 1) * WIDTH, WIDTH):
        _fill_unused(members[groups - 1], corners[groups - 1], squares[groups - 1], lane)
    whitened, own = as_lanes(squares), lane_matrix(room, NEIGHBOURS * NEIGHBOURS)
    for group in range(groups):
        whiten(whitening, whitened[group])
        _own_covariance(as_lanes(members)[group], hurst, moving_blur_px, own[group])
    return Blocks(count, as_lanes(members), as_lanes(corners), whitened, own)


@helper
def _fill_unused(members: np.ndarray, corners: np.ndarray, squares: np.ndarray, lane: int) -> None:
    """An unused lane repeats the first with no weight, so that it computes nothing infinite."""
    for row in range(4):
        for k in range(MEMBERS):
            members[row, k, lane] = members[row, k, 0]
    corners[0, lane], corners[1, lane], corners[2, lane] = corners[0, 0], corners[1, 0], 0.0
    for k in range(SQUARE):
        squares[k, lane] = squares[k, 0]


@helper
def whiten(whitening: np.ndarray, values: Lanes) -> None:
    """Multiply by the whitener in place, four rows at a time to share the loads."""
    for last in range(SQUARE - 1, 2, -4):
        a = b = c = d = spread(0.0)
        for k in range(last + 1):
            value = values[k]
            a += whitening[last, k] * value
            b += whitening[last - 1, k] * value
            c += whitening[last - 2, k] * value
            d += whitening[last - 3, k] * value
        values[last], values[last - 1], values[last - 2], values[last - 3] = a, b, c, d


@helper
def _own_covariance(members: Lanes, hurst: float, blur_px: float, own: Lanes) -> None:
    structure = lane_matrix(MEMBERS, MEMBERS)
    for i in range(MEMBERS):
        for j in range(i + 1):
            down, right = members[DOWN, i] - members[DOWN, j], members[RIGHT, i] - members[RIGHT, j]
            structure[i, j] = 0.5 * exp2(hurst * log2(down * down + right * right + (blur_px**2 + 1e-37)))
    for i in range(1, MEMBERS):
        for j in range(1, i + 1):
            value = structure[i, 0] + structure[j, 0] - structure[i, j] - structure[0, 0]
            own[(i - 1) * NEIGHBOURS + j - 1] = own[(j - 1) * NEIGHBOURS + i - 1] = value
