"""The field from the blocks' evidence: a polynomial in each of many windows, and their weighted mean at each block.

Windows of several sizes overlap everywhere. Each predicts the displacement of all its blocks, with a mean squared
error: its variance there, plus its bias. The bias shows when the window is held against the smaller ones inside it,
whose noise is known from the pixels. A block takes the mean of the predictions, weighted strongly towards the best. So
windows are large where the texture is weak and the flow is smooth, and small in a shear margin. At a fault, those that
cross it fit badly, which leaves those on one side. How much the predictions differ is added to the error.

Each value in the kernels is a vector of 16 windows, which lie four blocks apart along a row.
"""

import math

import numpy as np

from fbmreg._runtime.compiled import helper, inlined, kernel
from fbmreg.estimators.mlfbm.simd import WIDTH, Simd, larger, load, scratch, spread, store, total
from fbmreg.estimators.mlfbm.triangular import factorise, solve_lower, solve_upper

# In blocks: how far a window reaches from its middle, and how far the windows lie apart. Then its degree.
_WINDOWS = np.array([(1, 1, 1), (2, 2, 1), (2, 2, 2), (3, 2, 2), (5, 4, 2), (8, 4, 2), (8, 4, 1)])
# The smallest windows are held against the blocks. After each size that has a share here, the mean so far becomes the
# pilot, which the next sizes are held against. The share is what is left of the windows' own variances in that mean.
_PILOT_SHARES = np.array([0.7, 0, 0, 0, 0, 0.55, 0])
_TOLERATED = 4  # times the pilot's variance, that a prediction may miss it by before that counts as a bias there
# `scripts/benchmark tracking-known` shows how true the errors are that these give.
_MISFIT = 3  # a window's squared bias, over its mean squared misfit
_VARIANCE_LEFT, _BIAS_LEFT = 0.15, 0.5  # of the windows' own, in the final mean, beside the spread of the predictions

_POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])  # of column and row
_USUAL = np.array([30, 3.0, 3.0, 0.3, 0.3, 0.3])  # each term's size, in pixels and blocks, for a window with few blocks

# The workspace has these lines for each row of blocks, after three for the information. A line holds every fourth
# block, and then the next ones, so that one load gives the same block of 16 windows.
_DISPLACEMENT, _COUNT, _ANCHOR, _PILOT, _PILOT_NOISE, _PILOT_TOLERANCE, _SUMS, _LINES = 3, 5, 6, 8, 10, 11, 12, 19
_RIM = 2 * int(_WINDOWS[:, 0].max())  # a window beside the blocks reaches twice its reach beyond them


def fit_field(
    displacement: np.ndarray, information: np.ndarray, trust: np.ndarray, anchor: np.ndarray, is_precise: bool = True
) -> np.ndarray:
    """Fit the field to the blocks. All arrays are float32 and contiguous.

    Args:
        displacement: (2, rows, cols): each block's own estimate, along columns and rows.
        information: (3, rows, cols): the inverse of its covariance, for columns, mixed, and rows, times its trust.
        trust: (rows, cols): how far it counts as an observation, from 0 to 1.
        anchor: (2, rows, cols): the displacement to within some pixels, everywhere. Sums are taken about it, which
            keeps their precision.
        is_precise: Whether to use the two largest sizes too, which take half of the time.

    Returns:
        (4, rows, cols): the displacement, and the mean squared error on each axis. NaN where no window holds evidence.
    """
    rows, cols = trust.shape
    run = WIDTH * math.ceil((cols + _RIM) / (4 * WIDTH)) + _RIM // 2 + 1
    lines = np.zeros(((rows + 2 * _RIM) * _LINES, 4 * run), np.float32)
    field = np.empty((4, rows, cols), np.float32)
    _fit(displacement, information, trust, anchor, len(_WINDOWS) if is_precise else len(_WINDOWS) - 2, lines, field)
    return field


@inlined
def _stored_at(lines: np.ndarray, col: int) -> int:
    return (col & 3) * (lines.shape[1] >> 2) + (col >> 2)


@inlined
def _add_moments(lines: np.ndarray, row: int, col: int, reach: int, orders: int, line: Simd, moments: Simd) -> None:
    """Sum the three of the information and the two of information × displacement, times each power of the offset.

    The displacement is taken about the anchor at the middle. `moments` has a row for each power of row and column.
    """
    middle = _stored_at(lines, col)
    anchor_u, anchor_v = load(lines, row * _LINES + _ANCHOR, middle), load(lines, row * _LINES + _ANCHOR + 1, middle)
    for q in range(orders):
        for p in range(orders - q):
            for k in range(5):
                moments[5 * q + p, k] = spread(0.0)
    for r in range(row - reach, row + reach + 1):
        for p in range(orders):
            for k in range(5):
                line[p, k] = spread(0.0)
        for c in range(col - reach, col + reach + 1):
            i, j = r * _LINES, _stored_at(lines, c)
            first, mixed, second = load(lines, i, j), load(lines, i + 1, j), load(lines, i + 2, j)
            u, v = load(lines, i + _DISPLACEMENT, j) - anchor_u, load(lines, i + _DISPLACEMENT + 1, j) - anchor_v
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
                    moments[5 * q + p, k] += power * line[p, k]
            power *= np.float32(r - row)


@helper
def _solve(moments: Simd, terms: int, polynomials: Simd) -> Simd:
    """The two displacements and their two variances, each as coefficients by the powers of row and column.

    Returns the number of parameters that the data fix.
    """
    factor, inverse, fitted = scratch(12, 12), scratch(12, 12), scratch(1, 12)[0]
    for i in range(terms):
        p, q = _POWERS[i, 0], _POWERS[i, 1]
        fitted[i], fitted[terms + i] = moments[5 * q + p, 3], moments[5 * q + p, 4]
        for j in range(terms):
            both = 5 * (q + _POWERS[j, 1]) + p + _POWERS[j, 0]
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
    for i in range(len(polynomials)):
        for k in range(4):
            polynomials[i, k] = spread(0.0)
    fixed = spread(2.0 * terms)
    for axis in range(2):
        first = axis * terms
        for i in range(terms):
            p, q = _POWERS[i, 0], _POWERS[i, 1]
            polynomials[5 * q + p, axis] = fitted[first + i]
            for j in range(i + 1):
                covariance = spread(0.0)
                for k in range(first + i, 2 * terms):
                    covariance += inverse[first + i, k] * inverse[first + j, k]
                polynomials[5 * (q + _POWERS[j, 1]) + p + _POWERS[j, 0], 2 + axis] += covariance * (1 if i == j else 2)
            fixed -= covariance * _USUAL[i] ** -2
    return fixed


@inlined
def _along_row(polynomials: Simd, offset: int, orders: int, first: int, line: Simd) -> None:
    """Two of the polynomials on one row, as coefficients by the power of the column."""
    for p in range(orders):
        for k in range(first, first + 2):
            value = spread(0.0)
            for q in range(orders - p - 1, -1, -1):
                value = value * offset + polynomials[5 * q + p, k]
            line[p, k] = value


@inlined
def _at_column(line: Simd, offset: int, orders: int, k: int) -> Simd:
    value = line[orders - 1, k]
    for p in range(orders - 2, -1, -1):
        value = value * offset + line[p, k]
    return value


@inlined
def _misfit(lines: np.ndarray, polynomials: Simd, row: int, col: int, reach: int, orders: int, line: Simd) -> Simd:
    """The weighted sum of squares by which it misses the pilot, and what the pilot's noise alone would give."""
    squares = expected = spread(0.0)
    for r in range(row - reach, row + reach + 1):
        _along_row(polynomials, r - row, orders, 0, line)
        for c in range(col - reach, col + reach + 1):
            i, j = r * _LINES, _stored_at(lines, c)
            u = load(lines, i + _PILOT, j) - _at_column(line, c - col, orders, 0)
            v = load(lines, i + _PILOT + 1, j) - _at_column(line, c - col, orders, 1)
            squares += (load(lines, i, j) * u + 2 * load(lines, i + 1, j) * v) * u + load(lines, i + 2, j) * v * v
            expected += load(lines, i + _PILOT_NOISE, j)
    return squares, expected


@inlined
def _add_predictions(
    lines: np.ndarray,
    polynomials: Simd,
    row: int,
    col: int,
    reach: int,
    orders: int,
    misfit: Simd,
    say: Simd,
    variance_left: Simd,
    line: Simd,
) -> None:
    """Add to each block's sums. They are of a weight times: 1; the displacement about the block's anchor; its square
    with the errors; and the variance, with and without the block's information."""
    for r in range(row - reach, row + reach + 1):
        _along_row(polynomials, r - row, (orders + 1) // 2, 0, line)
        _along_row(polynomials, r - row, orders, 2, line)
        for c in range(col - reach, col + reach + 1):
            i, j = r * _LINES, _stored_at(lines, c)
            u = _at_column(line, c - col, (orders + 1) // 2, 0)
            v = _at_column(line, c - col, (orders + 1) // 2, 1)
            off_u, off_v = u - load(lines, i + _PILOT, j), v - load(lines, i + _PILOT + 1, j)
            bias = misfit + larger(off_u * off_u + off_v * off_v - load(lines, i + _PILOT_TOLERANCE, j), 0)
            u -= load(lines, i + _ANCHOR, j)
            v -= load(lines, i + _ANCHOR + 1, j)
            first = larger(_at_column(line, c - col, orders, 2), 1e-6)
            second = larger(_at_column(line, c - col, orders, 3), 1e-6)
            error = first + second + 2 * bias
            weight = say / (error * error)
            added = (
                spread(1.0),
                u,
                v,
                variance_left * first + _BIAS_LEFT * bias + u * u,
                variance_left * second + _BIAS_LEFT * bias + v * v,
                load(lines, i, j) * first + load(lines, i + 2, j) * second,
                first + second,
            )
            for k in range(_LINES - _SUMS):
                store(lines, i + _SUMS + k, j, load(lines, i + _SUMS + k, j) + weight * added[k])


@inlined
def _add_windows(lines: np.ndarray, reach: int, stride: int, terms: int, orders: int, cols: int) -> None:
    """Add the windows of one size to the sums. `orders` counts the powers in the square of their polynomial."""
    moments, polynomials, line = scratch(21, 5), scratch(21, 4), scratch(5, 5)
    first = _RIM - reach // stride * stride
    for row in range(first, len(lines) // _LINES - first, stride):
        for start in range(first, cols + 2 * _RIM - first, 4 * WIDTH):
            for col in range(start, start + 4, stride):
                count = spread(0.0)
                for r in range(row - reach, row + reach + 1):
                    for c in range(col - reach, col + reach + 1):
                        count += load(lines, r * _LINES + _COUNT, _stored_at(lines, c))
                # A window needs half as many observations again as it has parameters.
                is_enough = 1 - larger(1 - larger(count - 3 * terms + 1, 0), 0)
                if not total(is_enough):
                    continue
                _add_moments(lines, row, col, reach, orders, line, moments)
                fixed = _solve(moments, terms, polynomials)
                for k in range(2):
                    polynomials[0, k] += load(lines, row * _LINES + _ANCHOR + k, _stored_at(lines, col))
                squares, expected = _misfit(lines, polynomials, row, col, reach, (orders + 1) // 2, line)
                freedom = larger(expected - fixed, 1)
                excess = larger(squares - freedom - math.sqrt(2 * freedom), 0)  # over one standard deviation of χ²
                misfit = _MISFIT * excess / (moments[0, 0] + moments[0, 2] + 1e-6)
                say = is_enough * (stride / (2 * reach + 1)) ** 2  # each size has the same
                # At an edge, all the windows hold much the same blocks, and their errors average out less.
                missing = 1 - count / (2 * (2 * reach + 1) ** 2)
                variance_left = _VARIANCE_LEFT + (1 - _VARIANCE_LEFT) * missing * missing
                _add_predictions(lines, polynomials, row, col, reach, orders, misfit, say, variance_left, line)


@inlined
def _take_as_pilot(lines: np.ndarray, share: float) -> None:
    for i in range(_RIM * _LINES, len(lines) - _RIM * _LINES, _LINES):
        for j in range(lines.shape[1]):
            weight = lines[i + _SUMS, j]
            if weight > 0 and lines[i + _COUNT, j] > 0:
                for k in range(2):
                    lines[i + _PILOT + k, j] = lines[i + _ANCHOR + k, j] + lines[i + _SUMS + 1 + k, j] / weight
                lines[i + _PILOT_NOISE, j] = share * lines[i + _SUMS + 5, j] / weight
                lines[i + _PILOT_TOLERANCE, j] = _TOLERATED * lines[i + _SUMS + 6, j] / weight


@kernel
def _fit(
    displacement: np.ndarray,
    information: np.ndarray,
    trust: np.ndarray,
    anchor: np.ndarray,
    sizes: int,
    lines: np.ndarray,
    field: np.ndarray,
) -> None:
    rows, cols = trust.shape
    for row in range(-_RIM, rows + _RIM):
        near_row = min(max(row, 0), rows - 1)
        for col in range(-_RIM, cols + _RIM):
            near_col = min(max(col, 0), cols - 1)
            i, j = (row + _RIM) * _LINES, _stored_at(lines, col + _RIM)
            lines[i + _PILOT_TOLERANCE, j] = 1e12  # a single block errs too wildly to overrule a window
            for k in range(2):
                lines[i + _ANCHOR + k, j] = anchor[k, near_row, near_col]
            if row == near_row and col == near_col and trust[row, col] > 0:
                for k in range(3):
                    lines[i + k, j] = information[k, row, col]
                for k in range(2):
                    lines[i + _DISPLACEMENT + k, j] = lines[i + _PILOT + k, j] = displacement[k, row, col]
                lines[i + _COUNT, j] = lines[i + _PILOT_NOISE, j] = 2 * trust[row, col]
    for size in range(sizes):
        reach, stride = _WINDOWS[size, 0], _WINDOWS[size, 1]
        if _WINDOWS[size, 2] == 1:  # with constant sizes, the loops unroll
            _add_windows(lines, reach, stride, 3, 3, cols)
        else:
            _add_windows(lines, reach, stride, 6, 5, cols)
        if _PILOT_SHARES[size]:
            _take_as_pilot(lines, _PILOT_SHARES[size])
    for row in range(rows):
        for col in range(cols):
            i, j = (row + _RIM) * _LINES + _SUMS, _stored_at(lines, col + _RIM)
            for k in range(2):
                mean = lines[i + 1 + k, j] / lines[i, j]
                field[k, row, col] = anchor[k, row, col] + mean
                field[2 + k, row, col] = abs(lines[i + 3 + k, j] / lines[i, j] - mean * mean)
