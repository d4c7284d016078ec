"""The score, the information and the likeness of every pixel, in one compiled pass over two whitened images.

Around a pixel, the whitened moving image is a gain times the whitened reference, plus a residual. A small displacement
adds the reference's gradient times that displacement. The gain is fitted in a few blocks around the pixel, and the
variance of the residual mostly to its own neighbours, so that ground which has changed counts for little.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from fbmreg._runtime.compiled import kernel, per_pixel
from fbmreg.estimators.mlfbm.simd import WIDTH, load, scratch, spread, store
from fbmreg.field import spline
from fbmreg.field.filters import DERIVATIVE, Filters
from fbmreg.field.spline import BEFORE, FRACTIONS, TAPS, interpolated
from fbmreg.field.whitening import Whitened, whiten

BLOCK = 4  # pixels a side that share one affine, and one gain
MARGIN = 2 * BLOCK  # pixels of the reference around the blocks, that their filters need
# The first axis of the terms. The score is along columns and rows, and the information for columns, mixed, and rows.
# The likeness holds the sums of reference × moving, of reference² and of moving², and the number of pixels.
SCORE, INFORMATION, LIKENESS = slice(0, 2), slice(2, 5), slice(5, 9)
TERMS = 9

_SIDE_BY_SIDE = WIDTH // BLOCK
_WEIGHTED = 5  # of the terms: the score and the information
_FROM_MIDDLE = (np.indices((BLOCK, BLOCK))[::-1] - (BLOCK - 1) / 2).reshape(2, -1).astype(np.float32, order="C")
_LAGS = (1, 2, 4)  # pixels, at which the correlation between neighbours is measured
_BITS = FRACTIONS.bit_length() - 1
_PRIOR_PIXELS = 4  # what the residual variance of the blocks around is worth, beside that of a pixel's 3 × 3
# A pixel's own residual lowers its weight, so the score rises by only this share of what fixed weights would give.
_OWN_WEIGHT = 1 - 2 / (9 + _PRIOR_PIXELS)
_LEAST_RESIDUAL = 0.004  # a variance, which interpolation leaves even of two images that are the same


@dataclass(frozen=True)
class WhitenedPair:
    """One band of a part of two images, ready to be scored.

    Attributes:
        reference: Its blocks, with `MARGIN` pixels around them, and more on the right.
        moving: The part of the moving image, as the coefficients of its spline.
        filters: What whitened them.
        shape: The rows and columns of blocks.
    """

    reference: Whitened
    moving: Whitened
    filters: Filters
    shape: tuple[int, int]

    @classmethod
    def of(cls, reference: np.ndarray, moving: np.ndarray, filters: Filters) -> WhitenedPair:
        """From float32 values with NaN where they are missing. The reference is whole blocks, and `MARGIN` around."""
        return cls.of_whitened(whiten(reference, filters.reference), whiten(moving, filters.moving), filters)

    @classmethod
    def of_whitened(cls, reference: Whitened, moving: Whitened, filters: Filters) -> WhitenedPair:
        """The same from parts that these filters have whitened already."""
        rows, cols = ((side - 2 * MARGIN) // BLOCK for side in reference.detail.shape)
        theirs = Whitened(*(np.pad(each, [(0, 0), (0, WIDTH)]) for each in reference))
        return cls(theirs, Whitened(spline.coefficients(moving.detail), moving.present), filters, (rows, cols))

    def detail(self, down: int = 0, across: int = 0) -> np.ndarray:
        """The whitened reference on the pixels of the blocks, or on those up to `MARGIN` further down and across."""
        rows, cols = self.shape
        return self.reference.detail[MARGIN + down :, MARGIN + across :][: rows * BLOCK, : cols * BLOCK]

    def independence(self) -> np.ndarray:
        """(rows, cols): what a pixel is worth as a sample of the likeness, from 0 to 1.

        Ground that is smoother than the pair's usual texture, as cloud is, keeps some correlation between neighbours
        after it is whitened. Two such places are more often alike by chance.
        """

        def covariance(down: int, across: int) -> np.ndarray:
            products = self.detail()[::2] * self.detail(down, across)[::2]
            return cv2.blur(cv2.resize(products, self.shape[::-1], interpolation=cv2.INTER_AREA), (5, 5))

        variance = covariance(0, 0) + np.float32(1e-6)
        along_rows = np.sum([covariance(0, lag) ** 2 for lag in _LAGS], 0) / variance**2
        along_cols = np.sum([covariance(lag, 0) ** 2 for lag in _LAGS], 0) / variance**2
        return 1 / ((1 + 2 * along_rows) * (1 + 2 * along_cols))

    def terms(self, affines: np.ndarray, wanted: np.ndarray, by_pixel: bool = False) -> np.ndarray:
        """Compare the images where each block's affine puts its pixels.

        Args:
            affines: (6, rows, cols), float32. The position of each block's middle in the moving part, as GDAL counts
                (column, row); then how that changes for a step along the reference's columns, and along its rows.
            wanted: (rows, cols): the blocks to compare. The others count as missing.
            by_pixel: Whether to give each pixel's terms, and not each block's sums.

        Returns:
            (`TERMS`, rows, cols), or `BLOCK` times as many rows and columns by pixel. The information's inverse times
            the score is the step to the best match: the ground of a reference pixel x lies where the affine puts x plus
            that step.
        """
        side = BLOCK if by_pixel else 1
        rows, cols = self.shape
        terms = np.zeros((TERMS, rows * side, (cols + _SIDE_BY_SIDE) * side), np.float32)
        warped, present = np.zeros((2, *self.reference.detail.shape), np.float32)
        _warp(*self.moving, spline.WEIGHTS, affines, wanted, MARGIN, warped, present)
        response, worth = self.filters.response * _OWN_WEIGHT, self.filters.worth / _OWN_WEIGHT
        sums = _likeness(*self.reference, warped, present, wanted)
        _score(self.reference.detail, warped, present, sums[3], *_regression(sums), response, worth, by_pixel, terms)
        if not by_pixel:
            terms[LIKENESS] = sums
        return terms[..., : cols * side]

    def warped(self, affines: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The moving image's detail on any blocks, which are given as to `terms`. It is zero where it is missing."""
        _, rows, cols = affines.shape
        warped, present = np.zeros((2, rows * BLOCK, cols * BLOCK), np.float32)
        _warp(*self.moving, spline.WEIGHTS, affines, wanted, 0, warped, present)
        return warped


def _regression(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the 3 × 3 blocks around each: the gain, and the variance of what that leaves. Both are (rows, cols)."""
    mixed, reference, moving, pixels = (
        cv2.boxFilter(each, -1, (3, 3), normalize=False, borderType=cv2.BORDER_CONSTANT) for each in sums
    )
    gains = mixed / (reference + np.float32(1))  # which a few faint pixels do not make large
    squares = moving - gains * mixed
    return gains, np.abs(squares) / (pixels + np.float32(1e-3)) + np.float32(_LEAST_RESIDUAL)


@kernel
def _warp(
    coefficients: np.ndarray,
    has_pixel: np.ndarray,
    weights: np.ndarray,
    affines: np.ndarray,
    wanted: np.ndarray,
    margin: int,
    warped: np.ndarray,
    present: np.ndarray,
) -> None:
    """Fill in the moving image on the wanted blocks, and whether it is there. The blocks start `margin` pixels in."""
    rows, cols = wanted.shape
    height, width = coefficients.shape
    is_there = has_pixel.ravel()
    positions = np.empty((2, BLOCK**2), np.float32)
    indices = np.empty((4, BLOCK**2), np.uint32)
    for row in range(rows):
        for col in range(cols):
            if not wanted[row, col]:
                continue
            is_inside = True
            for axis in range(2):  # in fractions from the first pixel's centre, so that they are rounded when cut off
                middle, across, down = affines[axis, row, col], affines[2 + axis, row, col], affines[4 + axis, row, col]
                moved = load(_FROM_MIDDLE, 0, 0) * across + load(_FROM_MIDDLE, 1, 0) * down
                store(positions, axis, 0, (moved + middle) * FRACTIONS - (FRACTIONS - 1) / 2)
                reach = (abs(across) + abs(down)) * BLOCK / 2
                is_inside &= BEFORE + 1 + reach < middle < (height if axis else width) - TAPS - reach
            if not is_inside:
                continue
            for pixel in range(BLOCK**2):
                x, y = np.int32(positions[0, pixel]), np.int32(positions[1, pixel])
                indices[0, pixel] = ((y >> _BITS) - BEFORE) * width + (x >> _BITS) - BEFORE
                indices[1, pixel] = ((y + FRACTIONS // 2) >> _BITS) * width + ((x + FRACTIONS // 2) >> _BITS)
                indices[2, pixel], indices[3, pixel] = y & (FRACTIONS - 1), x & (FRACTIONS - 1)
            for i in range(BLOCK):
                line = np.uint64(margin + row * BLOCK + i)
                for j in range(BLOCK):
                    pixel, at = i * BLOCK + j, np.uint64(margin + col * BLOCK + j)
                    value = interpolated(coefficients, indices[0, pixel], weights, indices[2, pixel], indices[3, pixel])
                    present[line, at] = nearest = is_there[indices[1, pixel]]
                    warped[line, at] = nearest * value


@per_pixel
def _enter_sums(values: Any, room: np.ndarray, sums: np.ndarray, term: int, row: int, first: int) -> None:
    """Add up a vector's values for each of the blocks that lie side by side in it."""
    store(room, 0, 0, values)
    for k in range(_SIDE_BY_SIDE):
        total = np.float32(0)
        for across in range(k * BLOCK, (k + 1) * BLOCK):
            total += room[0, across]
        sums[term, np.uint64(row), np.uint64(first + k)] = total


@per_pixel
def _derivative(detail: np.ndarray, row: int, col: int, down: int, across: int) -> Any:
    slope = spread(0.0)
    for k in range(len(DERIVATIVE)):
        after = load(detail, row + (k + 1) * down, col + (k + 1) * across)
        slope += DERIVATIVE[k] * (after - load(detail, row - (k + 1) * down, col - (k + 1) * across))
    return slope


@kernel
def _likeness(
    detail: np.ndarray, has_reference: np.ndarray, warped: np.ndarray, present: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Each block's three sums, and its number of pixels. `warped` and `present` are cleared where the reference is."""
    rows, cols = wanted.shape
    sums = np.zeros((4, rows, cols + _SIDE_BY_SIDE), np.float32)
    room = np.empty((1, WIDTH), np.float32)
    for row in range(rows):
        for first in range(0, cols, _SIDE_BY_SIDE):
            is_wanted = False
            for col in range(first, min(first + _SIDE_BY_SIDE, cols)):
                is_wanted |= wanted[row, col]
            if not is_wanted:
                continue
            left = MARGIN + first * BLOCK
            mixed = reference = moving = count = spread(0.0)
            for line in range(MARGIN + row * BLOCK, MARGIN + (row + 1) * BLOCK):
                both = load(present, line, left) * load(has_reference, line, left)
                theirs, ours = both * load(detail, line, left), both * load(warped, line, left)
                store(present, line, left, both)
                store(warped, line, left, ours)
                mixed += theirs * ours
                reference += theirs * theirs
                moving += ours * ours
                count += both
            for term, values in enumerate((mixed, reference, moving, count)):
                _enter_sums(values, room, sums, term, row, first)
    return sums


@kernel
def _score(
    detail: np.ndarray,
    warped: np.ndarray,
    present: np.ndarray,
    pixels: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
    response: float,
    worth: float,
    by_pixel: bool,
    terms: np.ndarray,
) -> None:
    """Fill in the terms, from each block's number of pixels, its gain, and the variance of the residuals around it."""
    room = np.empty((2, WIDTH), np.float32)
    summed = scratch(1, _WEIGHTED)
    for row in range(len(pixels)):
        for first in range(0, pixels.shape[1] - _SIDE_BY_SIDE, _SIDE_BY_SIDE):
            count = np.float32(0)
            for k in range(_SIDE_BY_SIDE):
                count += pixels[row, first + k]
            if not count:
                continue
            for k in range(_SIDE_BY_SIDE):
                for across in range(k * BLOCK, (k + 1) * BLOCK):
                    room[0, across], room[1, across] = gains[row, first + k], variances[row, first + k]
            gain, usual = load(room, 0, 0), load(room, 1, 0)
            left = MARGIN + first * BLOCK
            for term in range(_WEIGHTED):
                summed[0, term] = spread(0.0)
            for line in range(MARGIN + row * BLOCK, MARGIN + (row + 1) * BLOCK):
                squares, neighbours = _PRIOR_PIXELS * usual, spread(_PRIOR_PIXELS)
                for i in range(line - 1, line + 2):
                    for j in range(left - 1, left + 2):
                        residual = load(warped, i, j) - gain * load(detail, i, j) * load(present, i, j)
                        squares += residual * residual
                        neighbours += load(present, i, j)
                theirs, ours = load(detail, line, left) * load(present, line, left), load(warped, line, left)
                weight = worth * load(present, line, left) * neighbours / squares
                by_col = response * gain * _derivative(detail, line, left, 0, 1)
                by_row = response * gain * _derivative(detail, line, left, 1, 0)
                pull = weight * (gain * theirs - ours)
                informations = weight * by_col * by_col, weight * by_col * by_row, weight * by_row * by_row
                likeness = theirs * ours, theirs * theirs, ours * ours, load(present, line, left)
                found = (pull * by_col, pull * by_row) + informations + likeness  # noqa: RUF005  numba cannot unpack here
                for term in range(_WEIGHTED):
                    summed[0, term] += found[term]
                if by_pixel:
                    for term in range(TERMS):
                        store(terms[term], line - MARGIN, left - MARGIN, found[term])
            if not by_pixel:
                for term in range(_WEIGHTED):
                    _enter_sums(summed[0, term], room, terms, term, row, first)
