"""Starts for ground that has not matched: windows of it are correlated with the moving image at every whole shift."""

from typing import NamedTuple

import cv2
import numpy as np

from fbmreg._runtime.compiled import kernel
from fbmreg.estimators.mlfbm.simd import WIDTH, load, spread, store
from fbmreg.field.score import BLOCK
from fbmreg.geometry.filters.masks import grown
from fbmreg.geometry.flow import bilinear
from fbmreg.tracking.level import Level

_SOFTENING = np.array([1, 4, 1], np.float32) / 6  # of the reference, so that a match between whole shifts is not missed
# By how much the squared significance of the highest peak must exceed that of any other. Of windows that match nowhere,
# one in e⁴ passes, and they must then pass the test of every start too.
_STANDS_OUT = 8
_OWN_SLOPE = 2  # pixels around a peak that belong to it


class Search(NamedTuple):
    """Windows of `side` blocks, `stride` blocks apart, of which `least` must be open. They reach `reach` pixels.

    The highest peak must be over `least_peak` times the RMS of the correlations at all shifts.
    """

    side: int
    stride: int
    least: int
    reach: int
    least_peak: float = 0


NEAR = Search(side=4, stride=2, least=4, reach=7)
WIDE = Search(side=8, stride=6, least=32, reach=31)
# For ground that is too faint for any start to be tested on, so that its peak must be beyond chance by itself.
FAINT = Search(side=16, stride=8, least=64, reach=39, least_peak=6)


class Peaks(NamedTuple):
    """What a search found for each block. Both arrays are NaN where nothing stands out.

    Attributes:
        displacement: (2, rows, cols), in pixels.
        log_odds: (rows, cols): the block's share of the logarithm of the odds of its window's peak against the next.
    """

    displacement: np.ndarray
    log_odds: np.ndarray


class Correlator:
    """Correlates windows of a level's reference with its moving image.

    Args:
        level: The two images.
        around: (2, rows, cols): the displacement to search around. It deforms the windows.
        is_open: (rows, cols): the blocks to search for. No others count in a window.
        search: The windows and their reach.
    """

    def __init__(self, level: Level, around: np.ndarray, is_open: np.ndarray, search: Search) -> None:
        self.is_open, self.search = is_open, search
        margin = search.reach // BLOCK + 1
        padding = (margin, margin + search.side)
        reached = grown(np.pad(is_open, padding), margin)
        self.moving = level.warped(np.pad(around, [(0, 0), padding, padding], "edge"), reached, margin)
        self.reference = cv2.sepFilter2D(level.pair.detail(), -1, _SOFTENING, _SOFTENING)

    def surfaces(self, corners: np.ndarray) -> np.ndarray:
        """(n, size, size): correlations times the root of the number of pixels. No shift is at size / 2.

        Args:
            corners: (n, 2): the row and column of each window's first block.
        """
        # Windows that overlap by halves share their quarters, so each of those is correlated once.
        side = self.search.stride if self.search.side == 2 * self.search.stride else self.search.side
        steps = side * np.argwhere(np.ones((self.search.side // side,) * 2))
        parts, members = np.unique((corners + steps[:, None]) @ [1, 1j], return_inverse=True)
        firsts = np.column_stack([parts.real, parts.imag]).astype(int)
        products, energies = _products(self.reference, self.is_open, self.moving, firsts, side, self.search.reach)
        members = members.reshape(len(steps), -1)
        return products[members].sum(0) / np.sqrt(1 + energies[members].sum(0))[:, None, None]


def window_sums(values: np.ndarray, search: Search) -> np.ndarray:
    """The sums of values (rows, cols) over each of a search's windows, on the lattice of those."""
    sides = (search.side,) * 2
    sums = cv2.boxFilter(values.astype(np.float32), -1, sides, anchor=(0, 0), normalize=False, borderType=0)
    return sums[:: search.stride, :: search.stride]


def searched(level: Level, around: np.ndarray, is_open: np.ndarray, search: Search, sign: int) -> Peaks:
    """Where the open blocks fit clearly best.

    The `sign` is that of the correlation, or 0 for either. The other arguments are those of `Correlator`.
    """
    found = np.full((3, *is_open.shape), np.nan, np.float32)
    counts = window_sums(is_open, search)
    corners = np.argwhere(counts >= search.least) * search.stride
    if not len(corners):
        return Peaks(found[:2], found[2])
    surfaces = Correlator(level, around, is_open, search).surfaces(corners)
    across, down, highest, second, variance = _peaks(surfaces, sign).T
    leads = highest**2 - second**2
    is_clear = (leads > _STANDS_OUT) & (highest**2 > search.least_peak**2 * variance)
    peaks = np.array([across, down, leads / (2 * variance * counts[counts >= search.least] + 1e-6)])
    for index in np.flatnonzero(is_clear)[np.argsort(highest[is_clear], kind="stable")]:  # the clearest comes last
        row, col = corners[index]
        found[:, row : row + search.side, col : col + search.side] = peaks[:, index, None, None]
    found[:, ~is_open] = np.nan
    rows, cols = np.nonzero(np.isfinite(found[0]))
    found[:2, rows, cols] += bilinear(around, np.array([cols, rows]) + found[:2, rows, cols] / BLOCK)
    return Peaks(found[:2], found[2])


@kernel
def _products(
    reference: np.ndarray, is_open: np.ndarray, moving: np.ndarray, corners: np.ndarray, side: int, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Over each square of `side` blocks: the sum of reference × moving at every shift, and that of reference².

    `moving` starts `reach` + 1 pixels before the reference, and 2 × (`reach` + 1) is a multiple of `WIDTH`.
    """
    size = 2 * reach + 2
    products, energies = np.empty((len(corners), size, size), np.float32), np.zeros(len(corners), np.float32)
    values, places = np.empty(side**2 * BLOCK**2, np.float32), np.empty(side**2 * BLOCK**2, np.int64)
    step = moving.shape[1]
    for index in range(len(corners)):
        count = 0
        for row in range(corners[index, 0] * BLOCK, min(corners[index, 0] + side, is_open.shape[0]) * BLOCK):
            for col in range(corners[index, 1] * BLOCK, min(corners[index, 1] + side, is_open.shape[1]) * BLOCK):
                if is_open[row // BLOCK, col // BLOCK]:
                    values[count], places[count] = reference[row, col], row * step + col
                    energies[index] += reference[row, col] ** 2
                    count += 1
        for down in range(0, size, 4):
            for across in range(0, size, WIDTH):
                first = second = third = fourth = spread(0.0)
                for k in range(count):
                    first += values[k] * load(moving, down, places[k] + across)
                    second += values[k] * load(moving, down + 1, places[k] + across)
                    third += values[k] * load(moving, down + 2, places[k] + across)
                    fourth += values[k] * load(moving, down + 3, places[k] + across)
                for k, summed in enumerate((first, second, third, fourth)):
                    store(products[index], down + k, across, summed)
    return products, energies


@kernel
def _peaks(surfaces: np.ndarray, sign: int) -> np.ndarray:
    """(n, 5): each window's best shift (column, row), its significance, the next peak's, and the mean square of all."""
    size = surfaces.shape[1]
    peaks = np.zeros((len(surfaces), 5), np.float32)
    for index, scores in enumerate(surfaces):
        best, top, left, squares = 0.0, 0, 0, 0.0
        for row in range(size):
            for col in range(size):
                scores[row, col] = sign * scores[row, col] if sign else abs(scores[row, col])
                squares += scores[row, col] ** 2
                if scores[row, col] > best:
                    best, top, left = scores[row, col], row, col
        if not (0 < top < size - 1 and 0 < left < size - 1):
            continue
        other = 0.0
        for row in range(size):
            for col in range(size):
                if max(abs(row - top), abs(col - left)) > _OWN_SLOPE:
                    other = max(other, scores[row, col])
        for axis, (before, after) in enumerate(
            ((scores[top, left - 1], scores[top, left + 1]), (scores[top - 1, left], scores[top + 1, left]))
        ):
            peaks[index, axis] = (
                (top if axis else left) - size // 2 + (after - before) / (4 * best - 2 * (before + after))
            )
        peaks[index, 2], peaks[index, 3], peaks[index, 4] = best, other, squares / size**2
    return peaks
