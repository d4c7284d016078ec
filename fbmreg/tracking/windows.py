"""The field from the blocks' evidence: a polynomial in each of many windows, and their weighted mean at each block.

Windows of several sizes overlap everywhere. Each predicts the displacement of all its blocks, with a mean squared
error: its variance there, plus its bias. The bias shows when the window is held against the smaller ones inside it,
whose noise is known from the pixels. A block takes the mean of the predictions, weighted strongly towards the best. So
windows are large where the texture is weak and the flow is smooth, and small in a shear margin. At a fault, those that
cross it fit badly, which leaves those on one side. How much the predictions differ is added to the error.
"""

import math
from typing import Any

import numpy as np

from fbmreg._runtime.compiled import helper, inlined, kernel
from fbmreg.estimators.mlfbm.simd import WIDTH, larger, load, scratch, spread, store, total
from fbmreg.estimators.mlfbm.triangular import factorise, solve_lower, solve_upper

# In blocks: how far a window reaches from its middle, and how far the windows lie apart. Then its degree.
WINDOWS = ((1, 1, 1), (2, 2, 1), (2, 2, 2), (3, 2, 2), (5, 4, 2), (8, 4, 2), (8, 4, 1))
TUNE = np.array([3, 1.0, 0.45, 4, 0.7, 0.7],np.float32)

_POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])  # of column and row
_USUAL = np.array([30, 3.0, 3.0, 0.3, 0.3, 0.3])  # each term's size, in pixels and blocks, for a window with few blocks

# One vector holds 16 windows that lie `_APART` blocks apart. So a row stores every fourth block, and then the next ones.
_APART = 4
# The planes of the workspace. `_PILOT` is the field that the smaller windows gave.
_INFORMATION, _DISPLACEMENT, _COUNT, _ANCHOR, _PILOT, _EXPECTED, _TOLERATED, _SUMS = 0, 3, 5, 6, 8, 10, 11, 12
_PLANES = _SUMS + 7


def fit_field(
    displacement: np.ndarray, information: np.ndarray, trust: np.ndarray, anchor: np.ndarray, windows: Any = None
) -> np.ndarray:
    """Fit the field to the blocks.

    Args:
        displacement: (2, rows, cols): each block's own estimate, along columns and rows. All arrays are float32.
        information: (3, rows, cols): the inverse of its covariance, for columns, mixed, and rows.
        trust: (rows, cols): a further weight, from 0 to 1.
        anchor: (2, rows, cols): the displacement to within some pixels, everywhere. Sums are taken about it, which
            keeps their precision.
        windows: The sizes to use, from the smallest.

    Returns:
        (4, rows, cols): the displacement, and the mean squared error on each axis. NaN where no window holds evidence.
    """
    sizes = np.array(windows or WINDOWS)
    rows, cols = trust.shape
    rim = _APART * math.ceil(sizes[:, 0].max() / 2)  # a window beside the blocks reaches twice its reach beyond them
    run = WIDTH * math.ceil((cols + rim) / (_APART * WIDTH)) + 2 * rim // _APART + 1
    planes = np.zeros(((rows + 2 * rim) * _PLANES, _APART * run), np.float32)
    field = np.empty((4, rows, cols), np.float32)
    _fit(displacement, information, trust, anchor, sizes, rim, planes, field, TUNE)
    return field


@inlined
def _stored_at(col: int, run: int) -> int:
    return (col & (_APART - 1)) * run + (col >> 2)


@inlined
def _add_moments(planes: np.ndarray, row: int, col: int, reach: int, orders: int, line: Any, moments: Any) -> Any:
    """Sum the three of the information and the two of information × displacement, times each power of the offset."""
    run = planes.shape[1] // _APART
    middle = _stored_at(col, run)
    anchor_u, anchor_v = load(planes, row * _PLANES + _ANCHOR, middle), load(planes, row * _PLANES + _ANCHOR + 1, middle)
    for q in range(orders):
        for p in range(orders - q):
            for k in range(5):
                moments[q * 5 + p, k] = spread(0.0)
    for r in range(row - reach, row + reach + 1):
        for p in range(orders):
            for k in range(5):
                line[p, k] = spread(0.0)
        for c in range(col - reach, col + reach + 1):
            i, j = r * _PLANES, _stored_at(c, run)
            first, mixed, second = load(planes, i, j), load(planes, i + 1, j), load(planes, i + 2, j)
            u, v = load(planes, i + _DISPLACEMENT, j) - anchor_u, load(planes, i + _DISPLACEMENT + 1, j) - anchor_v
            across, down = first * u + mixed * v, mixed * u + second * v
            power = np.float32(1)
            for p in range(orders):
                line[p, 0] += power * first
                line[p, 1] += power * mixed
                line[p, 2] += power * second
                if 2 * p < orders:
                    line[p, 3] += power * across
                    line[p, 4] += power * down
                power *= np.float32(c - col)
        power = np.float32(1)
        for q in range(orders):
            for p in range(orders - q):
                for k in range(5):
                    moments[q * 5 + p, k] += power * line[p, k]
            power *= np.float32(r - row)
    return anchor_u, anchor_v


@helper
def _solve(moments: Any, terms: int, polynomials: Any) -> Any:
    """The two displacements and their two variances, each as coefficients by the powers of row and column.

    Returns the number of parameters that the data fix.
    """
    factor, inverse, fitted = scratch(12, 12), scratch(12, 12), scratch(1, 12)[0]
    for i in range(terms):
        p, q = _POWERS[i, 0], _POWERS[i, 1]
        fitted[i], fitted[terms + i] = moments[q * 5 + p, 3], moments[q * 5 + p, 4]
        for j in range(terms):
            both = (q + _POWERS[j, 1]) * 5 + p + _POWERS[j, 0]
            factor[i, j], factor[terms + i, j] = moments[both, 0], moments[both, 1]
            factor[terms + i, terms + j] = moments[both, 2]
        for k in (i, terms + i):  # the small share keeps rounding from making the matrix indefinite
            factor[k, k] = factor[k, k] * 1.00002 + _USUAL[i] ** -2
    factorise(factor, 2 * terms)
    solve_lower(factor, fitted, 2 * terms)
    solve_upper(factor, fitted, 2 * terms)
    for i in range(2 * terms):  # row i of `inverse` is column i of the factor's inverse
        inverse[i, i] = factor[i, i]
        for j in range(i + 1, 2 * terms):
            entry = spread(0.0)
            for k in range(i, j):
                entry -= factor[j, k] * inverse[i, k]
            inverse[i, j] = entry * factor[j, j]
    for i in range(25):
        for k in range(4):
            polynomials[i, k] = spread(0.0)
    fixed = spread(2.0 * terms)
    for axis in range(2):
        first = axis * terms
        for i in range(terms):
            p, q = _POWERS[i, 0], _POWERS[i, 1]
            polynomials[q * 5 + p, axis] = fitted[first + i]
            for j in range(i + 1):
                covariance = spread(0.0)
                for k in range(first + i, 2 * terms):
                    covariance += inverse[first + i, k] * inverse[first + j, k]
                polynomials[(q + _POWERS[j, 1]) * 5 + p + _POWERS[j, 0], 2 + axis] += covariance * (1 if i == j else 2)
            fixed -= covariance * _USUAL[i] ** -2
    return fixed


@inlined
def _along_row(polynomials: Any, offset: int, orders: int, first: int, last: int, line: Any) -> None:
    for p in range(orders):
        for k in range(first, last):
            value = spread(0.0)
            for q in range(orders - p - 1, -1, -1):
                value = value * offset + polynomials[q * 5 + p, k]
            line[p, k] = value


@inlined
def _at_column(line: Any, offset: int, orders: int, k: int) -> Any:
    value = line[orders - 1, k]
    for p in range(orders - 2, -1, -1):
        value = value * offset + line[p, k]
    return value


@inlined
def _misfit(planes: np.ndarray, polynomials: Any, row: int, col: int, reach: int, orders: int, line: Any) -> Any:
    """The weighted sum of squares by which it misses the smaller windows, and what their noise alone would give."""
    run = planes.shape[1] // _APART
    squares = expected = spread(0.0)
    for r in range(row - reach, row + reach + 1):
        _along_row(polynomials, r - row, orders, 0, 2, line)
        for c in range(col - reach, col + reach + 1):
            i, j = r * _PLANES, _stored_at(c, run)
            u = load(planes, i + _PILOT, j) - _at_column(line, c - col, orders, 0)
            v = load(planes, i + _PILOT + 1, j) - _at_column(line, c - col, orders, 1)
            squares += (load(planes, i, j) * u + 2 * load(planes, i + 1, j) * v) * u + load(planes, i + 2, j) * v * v
            expected += load(planes, i + _EXPECTED, j)
    return squares, expected


@inlined
def _add_predictions(
    planes: np.ndarray, polynomials: Any, row: int, col: int, reach: int, orders: int, misfit: Any, share: Any, line: Any, tune
) -> None:
    run = planes.shape[1] // _APART
    for r in range(row - reach, row + reach + 1):
        _along_row(polynomials, r - row, (orders + 1) // 2, 0, 2, line)
        _along_row(polynomials, r - row, orders, 2, 4, line)
        for c in range(col - reach, col + reach + 1):
            i, j = r * _PLANES, _stored_at(c, run)
            u = _at_column(line, c - col, (orders + 1) // 2, 0)
            v = _at_column(line, c - col, (orders + 1) // 2, 1)
            du, dv = u - load(planes, i + _PILOT, j), v - load(planes, i + _PILOT + 1, j)
            bias = misfit + larger(du * du + dv * dv - load(planes, i + _TOLERATED, j), 0)
            u -= load(planes, i + _ANCHOR, j)
            v -= load(planes, i + _ANCHOR + 1, j)
            first = larger(_at_column(line, c - col, orders, 2), 1e-6)
            second = larger(_at_column(line, c - col, orders, 3), 1e-6)
            error = first + second + 2 * bias
            weight = share / (error * error)
            added = (spread(1.0), u, v, tune[2] * first + tune[5] * bias + u * u, tune[2] * second + tune[5] * bias + v * v,
                     load(planes, i, j) * first + load(planes, i + 2, j) * second, first + second)
            for k in range(7):
                store(planes, i + _SUMS + k, j, load(planes, i + _SUMS + k, j) + weight * added[k])


@inlined
def _add_windows(planes: np.ndarray, reach: int, stride: int, terms: int, orders: int, rim: int, cols: int, tune) -> None:
    """Add the windows of one size to the sums."""
    moments, polynomials, line = scratch(25, 5), scratch(25, 4), scratch(5, 5)
    run = planes.shape[1] // _APART
    first = rim - reach // stride * stride
    for row in range(first, len(planes) // _PLANES - first, stride):
        for start in range(first, rim + cols + rim - first, _APART * WIDTH):
            for col in range(start, start + _APART, stride):
                count = spread(0.0)
                for r in range(row - reach, row + reach + 1):
                    for c in range(col - reach, col + reach + 1):
                        count += load(planes, r * _PLANES + _COUNT, _stored_at(c, run))
                # A window needs half as many observations again as it has parameters.
                is_enough = 1 - larger(1 - larger(count - 3 * terms + 1, 0), 0)
                if not total(is_enough):
                    continue
                anchor_u, anchor_v = _add_moments(planes, row, col, reach, orders, line, moments)
                fixed = _solve(moments, terms, polynomials)
                polynomials[0, 0] += anchor_u
                polynomials[0, 1] += anchor_v
                squares, expected = _misfit(planes, polynomials, row, col, reach, (orders + 1) // 2, line)
                freedom = larger(expected - fixed, 1)
                excess = larger(squares - freedom - tune[1] * math.sqrt(2 * freedom), 0)
                bias = tune[0] * excess / (moments[0, 0] + moments[0, 2] + 1e-6)
                share = is_enough * (stride / (2 * reach + 1)) ** 2  # each size has the same say
                _add_predictions(planes, polynomials, row, col, reach, orders, bias, share, line, tune)


@kernel
def _fit(
    displacement: np.ndarray,
    information: np.ndarray,
    trust: np.ndarray,
    anchor: np.ndarray,
    sizes: np.ndarray,
    rim: int,
    planes: np.ndarray,
    field: np.ndarray, tune
) -> None:
    rows, cols = trust.shape
    run = planes.shape[1] // _APART
    for row in range(-rim, rows + rim):
        near_row = min(max(row, 0), rows - 1)
        for col in range(-rim, cols + rim):
            near_col = min(max(col, 0), cols - 1)
            i, j = (row + rim) * _PLANES, _stored_at(col + rim, run)
            planes[i + _TOLERATED, j] = 1e12
            for k in range(2):
                planes[i + _ANCHOR + k, j] = anchor[k, near_row, near_col]
            if row == near_row and col == near_col and trust[row, col] > 0:
                for k in range(3):
                    planes[i + _INFORMATION + k, j] = information[k, row, col]
                for k in range(2):
                    planes[i + _DISPLACEMENT + k, j] = planes[i + _PILOT + k, j] = displacement[k, row, col]
                planes[i + _COUNT, j] = planes[i + _EXPECTED, j] = 2 * trust[row, col]
    for size in range(len(sizes)):
        reach, stride = sizes[size, 0], sizes[size, 1]
        if sizes[size, 2] == 1:  # with constant sizes, the loops unroll
            _add_windows(planes, reach, stride, 3, 3, rim, cols, tune)
        else:
            _add_windows(planes, reach, stride, 6, 5, rim, cols, tune)
        if size == 0:
          for i in range(rim * _PLANES, (rim + rows) * _PLANES, _PLANES):
            for j in range(planes.shape[1]):
                weight = planes[i + _SUMS, j]
                if weight > 0:
                    for k in range(2):
                        planes[i + _PILOT + k, j] = planes[i + _ANCHOR + k, j] + planes[i + _SUMS + 1 + k, j] / weight
                    planes[i + _EXPECTED, j] = tune[4] * planes[i + _SUMS + 5, j] / weight
                    planes[i + _TOLERATED, j] = tune[3] * planes[i + _SUMS + 6, j] / weight if planes[i + _COUNT, j] > 0 else 1e12
    for row in range(rows):
        for col in range(cols):
            i, j = (row + rim) * _PLANES + _SUMS, _stored_at(col + rim, run)
            for k in range(2):
                mean = planes[i + 1 + k, j] / planes[i, j]
                field[k, row, col] = anchor[k, row, col] + mean
                field[2 + k, row, col] = abs(planes[i + 3 + k, j] / planes[i, j] - mean * mean)
