"""The field from the blocks' evidence: a polynomial in each of many windows, and their weighted mean at each block.

Windows of several sizes overlap everywhere. Each predicts the displacement of all its blocks, with a mean squared
error: its variance there, plus what its misfit says of curvature that it cannot follow. A block takes the mean of the
predictions, weighted strongly towards the best. So windows are large where the texture is weak and the flow is smooth,
and small in a shear margin. At a fault, those that cross it fit badly, which leaves those on one side. How much the
predictions differ is added to the error.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from fbmreg._runtime.compiled import inlined, kernel
from fbmreg._runtime.workers import Workers
from fbmreg.estimators.mlfbm.triangular import factorise, solve_lower, solve_upper
from fbmreg.geometry.pixels import Box

# In blocks: how far a window reaches from its middle, and how far the windows lie apart. Then its degree.
_WINDOWS = ((1, 1, 1), (2, 2, 1), (3, 3, 2), (5, 4, 2), (8, 5, 2))
TILE = 128  # blocks a side that a thread takes at once

_POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])  # of column and row
_PRIORS = np.array([1e3, 3.0, 3.0, 0.3, 0.3, 0.3]) ** -2  # from each term's usual size, for a window with few blocks
# `scripts/benchmark tracking` shows how true the errors are that these two give.
MISFIT = 1.5  # a window's squared bias, over its mean squared misfit
_AVERAGED = 0.7  # what is left of the windows' own squared errors in their mean


class Blocks(NamedTuple):
    """Each block's own displacement (2, rows, cols), its information (3, rows, cols), and a weight from 0 to 1."""

    displacement: np.ndarray
    information: np.ndarray
    trust: np.ndarray


def refit_field(blocks: Blocks, wanted: np.ndarray, field: np.ndarray, workers: Workers) -> None:
    """Enter what `fit_field` gives at the wanted blocks, a mask (rows, cols), in a field (4, rows, cols)."""
    whole = Box.of(wanted.shape)
    boxes = [box for box in whole.tiles(TILE, TILE) if wanted[box.slices_in(whole)].any()]
    fitted = workers.map("Fitting", lambda box: fit_field(blocks, box, wanted[box.slices_in(whole)]), boxes)
    for box, part in zip(boxes, fitted, strict=True):
        field[:, *box.slices_in(whole)][:, wanted[box.slices_in(whole)]] = part


def fit_field(blocks: Blocks, box: Box, wanted: np.ndarray) -> np.ndarray:
    """The field at some blocks of a box. The windows lie on one lattice for all boxes, so these join without a seam.

    Args:
        blocks: The evidence.
        box: Where the wanted blocks lie.
        wanted: A mask of the box's shape.

    Returns:
        (4, wanted blocks): the displacement along columns and rows, and the mean squared error of each. NaN where no
        window holds evidence.
    """
    sums = np.zeros((*box.shape, 5))
    for reach, stride, degree in _WINDOWS:
        needed = cv2.dilate(np.pad(wanted, reach).astype(np.uint8), np.ones((2 * reach + 1,) * 2, np.uint8))
        _add_windows(blocks, reach, stride, degree, box.left, box.top, needed, sums)
    return field_of_sums(sums[wanted].T)


def field_of_sums(sums: np.ndarray) -> np.ndarray:
    """(4, n) from the windows' (5, n) sums of weight, of weight × displacement, and of weight × its square."""
    with np.errstate(invalid="ignore"):
        means = sums[1:] / sums[:1]
    return np.concatenate([means[:2], np.maximum(means[2:] - means[:2] ** 2, 0)])


@inlined
def _add_moments(
    blocks: Blocks, row: int, col: int, reach: int, orders: int, line: np.ndarray, moments: np.ndarray
) -> tuple[float, float]:
    """Sum the three of the information and the two of information × displacement, times each power of the offset.

    Returns the weighted sum of squares, and the number of observations.
    """
    displacement, information, trust = blocks
    squares = count = 0.0
    for r in range(max(row - reach, 0), min(row + reach + 1, trust.shape[0])):
        for p in range(orders):
            for k in range(5):
                line[p, k] = 0.0
        for c in range(max(col - reach, 0), min(col + reach + 1, trust.shape[1])):
            i, j = np.uint64(r), np.uint64(c)
            weight, u, v = np.float64(trust[i, j]), displacement[0, i, j], displacement[1, i, j]
            first = weight * information[0, i, j]
            mixed = weight * information[1, i, j]
            second = weight * information[2, i, j]
            across, down = first * u + mixed * v, mixed * u + second * v
            squares += across * u + down * v
            count += 2 * weight
            power = 1.0
            for p in range(orders):
                line[p, 0] += power * first
                line[p, 1] += power * mixed
                line[p, 2] += power * second
                line[p, 3] += power * across
                line[p, 4] += power * down
                power *= c - col
        power = 1.0
        for q in range(orders):
            for p in range(orders - q):
                for k in range(5):
                    moments[q, p, k] += power * line[p, k]
            power *= r - row
    return squares, count


@inlined
def _solve(moments: np.ndarray, terms: int, factor: np.ndarray, fitted: np.ndarray) -> float:
    """The coefficients for columns and then for rows. Returns the sum of squares that they explain."""
    for i in range(terms):
        p, q = _POWERS[i, 0], _POWERS[i, 1]
        fitted[i], fitted[terms + i] = moments[q, p, 3], moments[q, p, 4]
        for j in range(terms):
            both_p, both_q = p + _POWERS[j, 0], q + _POWERS[j, 1]
            factor[i, j], factor[terms + i, j] = moments[both_q, both_p, 0], moments[both_q, both_p, 1]
            factor[terms + i, terms + j] = moments[both_q, both_p, 2]
        factor[i, i] += _PRIORS[i]
        factor[terms + i, terms + i] += _PRIORS[i]
    factorise(factor, 2 * terms)
    solve_lower(factor, fitted, 2 * terms)
    explained = 0.0
    for i in range(2 * terms):
        explained += fitted[i] ** 2
    solve_upper(factor, fitted, 2 * terms)
    return explained


@inlined
def _polynomials(factor: np.ndarray, fitted: np.ndarray, terms: int, inverse: np.ndarray, result: np.ndarray) -> None:
    """The two displacements and their two variances, each as coefficients by the powers of row and column."""
    for i in range(2 * terms):  # row i of `inverse` is column i of the factor's inverse
        inverse[i, i] = factor[i, i]
        for j in range(i + 1, 2 * terms):
            entry = 0.0
            for k in range(i, j):
                entry -= factor[j, k] * inverse[i, k]
            inverse[i, j] = entry * factor[j, j]
    for axis in range(2):
        first = axis * terms
        for i in range(terms):
            p, q = _POWERS[i, 0], _POWERS[i, 1]
            result[q, p, axis] = fitted[first + i]
            for j in range(i + 1):
                covariance = 0.0
                for k in range(first + i, 2 * terms):
                    covariance += inverse[first + i, k] * inverse[first + j, k]
                result[q + _POWERS[j, 1], p + _POWERS[j, 0], 2 + axis] += covariance * (1 if i == j else 2)


@inlined
def _add_predictions(
    polynomials: np.ndarray,
    row: int,
    col: int,
    reach: int,
    orders: int,
    misfit: float,
    share: float,
    line: np.ndarray,
    sums: np.ndarray,
) -> None:
    for r in range(max(row - reach, 0), min(row + reach + 1, sums.shape[0])):
        for p in range(orders):
            for k in range(4):
                value = 0.0
                for q in range(orders - p - 1, -1, -1):
                    value = value * (r - row) + polynomials[q, p, k]
                line[p, k] = value
        for c in range(max(col - reach, 0), min(col + reach + 1, sums.shape[1])):
            across = down = first = second = 0.0
            for p in range(orders - 1, -1, -1):
                across, down = across * (c - col) + line[p, 0], down * (c - col) + line[p, 1]
                first, second = first * (c - col) + line[p, 2], second * (c - col) + line[p, 3]
            weight, i, j = share / (first + second + 2 * misfit) ** 2, np.uint64(r), np.uint64(c)
            sums[i, j, 0] += weight
            sums[i, j, 1] += weight * across
            sums[i, j, 2] += weight * down
            sums[i, j, 3] += weight * (_AVERAGED * (first + misfit) + across * across)
            sums[i, j, 4] += weight * (_AVERAGED * (second + misfit) + down * down)


@inlined
def _add_of_degree(
    blocks: Blocks,
    reach: int,
    stride: int,
    terms: int,
    orders: int,
    left: int,
    top: int,
    needed: np.ndarray,
    sums: np.ndarray,
) -> None:
    moments, polynomials, line = np.empty((orders, orders, 5)), np.empty((orders, orders, 4)), np.empty((orders, 5))
    factor, inverse, fitted = np.empty((2 * terms, 2 * terms)), np.empty((2 * terms, 2 * terms)), np.empty(2 * terms)
    share = (stride / (2 * reach + 1)) ** 2  # each size has the same say
    for row in range((reach - top) % stride - reach, sums.shape[0] + reach, stride):
        for col in range((reach - left) % stride - reach, sums.shape[1] + reach, stride):
            if not needed[row + reach, col + reach]:
                continue
            moments.fill(0.0)
            squares, count = _add_moments(blocks, top + row, left + col, reach, orders, line, moments)
            freedom = count - 2 * terms
            if freedom < terms:
                continue
            # What is over one standard deviation of χ² is taken for misfit.
            excess = squares - _solve(moments, terms, factor, fitted) - freedom - math.sqrt(2 * freedom)
            if not math.isnan(excess):
                polynomials.fill(0.0)
                _polynomials(factor, fitted, terms, inverse, polynomials)
                misfit = MISFIT * max(excess, 0.0) / (moments[0, 0, 0] + moments[0, 0, 2])
                _add_predictions(polynomials, row, col, reach, orders, misfit, share, line, sums)


@kernel
def _add_windows(
    blocks: Blocks, reach: int, stride: int, degree: int, left: int, top: int, needed: np.ndarray, sums: np.ndarray
) -> None:
    """Add the windows of one size to the sums of weight, of weight × displacement, and of weight × its square."""
    if degree == 1:  # with constant sizes, the loops unroll
        _add_of_degree(blocks, reach, stride, 3, 3, left, top, needed, sums)
    else:
        _add_of_degree(blocks, reach, stride, 6, 5, left, top, needed, sums)
