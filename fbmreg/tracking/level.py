"""One tile of a pair at one resolution, and what each of its blocks says when it is matched at some displacement."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.compiled import kernel, per_pixel
from fbmreg.field.score import BLOCK, LIKENESS, WhitenedPair

_RIDGE = 1e-3  # keeps a block along an edge solvable, in 1/px²


class Evidence(NamedTuple):
    """What each block says by itself. Lengths are in pixels of the level, and all is zero where nothing is known.

    Attributes:
        displacement: (2, rows, cols), along columns and rows.
        information: (3, rows, cols). The inverse of its covariance: columns, mixed, and rows.
        likeness: (3, rows, cols). Of its whitened pixels: the sum of reference × moving; what that would be if the two
            were the same, which is about the number of pixels that have texture; and the number that both images hold.
    """

    displacement: np.ndarray
    information: np.ndarray
    likeness: np.ndarray


@dataclass(frozen=True)
class Level:
    """The ground of a block lies where the mapping puts its middle plus its displacement.

    Attributes:
        pair: The two images.
        lattice: (2, rows, cols), float32: where the mapping puts the middle of each block in the pair's moving part.
            It goes on for `rim` blocks around the pair's.
        rim: See `lattice`.
        independence: The pair's.
        is_finest: Whether it gives the result. The others give starts, which need less precision.
        components: Of their bands, whose likelihoods add up to the displacement in place of the pair's.
    """

    pair: WhitenedPair
    lattice: np.ndarray
    rim: int
    independence: np.ndarray
    is_finest: bool
    components: Sequence[WhitenedPair] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.pair.shape

    def match(self, start: np.ndarray, wanted: np.ndarray) -> Evidence:
        """The evidence of the wanted blocks, from a displacement (2, rows, cols) that is right to half a pixel."""
        affines, slopes = _affines(self.lattice, self.rim, start, wanted)
        terms = self.pair.terms(affines, wanted)
        mixed, reference, moving, pixels = terms[LIKENESS]
        if self.components:
            terms = np.sum([each.terms(affines, wanted) for each in self.components], 0)
        displacement, information = _solved(terms, start, slopes, wanted)
        # The filters allow for the usual correlation between neighbours, but not for that of smoother ground.
        information *= np.minimum(self.independence * np.float32(1.5 / self.pair.filters.worth), 1)
        return Evidence(displacement, information, np.array([mixed, np.sqrt(reference * moving), pixels]))

    def warped(self, start: np.ndarray, wanted: np.ndarray, margin: int) -> np.ndarray:
        """The whitened moving image on the wanted blocks. The arguments and the result have `margin` blocks more."""
        return self.pair.warped(_affines(self.lattice, self.rim - margin, start, wanted)[0], wanted)


@per_pixel
def _slope(before: float, own: float, after: float) -> float:
    """The lesser of the two, or none if they differ in sign. So a step does not tilt the blocks beside it."""
    first, second = own - before, after - own
    return (max(min(first, second), 0) + min(max(first, second), 0)) / BLOCK


@kernel
def _affines(lattice: np.ndarray, rim: int, start: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's affine, as `WhitenedPair.terms` takes it, and the four slopes of its displacement in that order."""
    rows, cols = wanted.shape
    affines, slopes = np.empty((6, rows, cols), np.float32), np.empty((4, rows, cols), np.float32)
    for row in range(rows):
        above, below = max(row - 1, 0), min(row + 1, rows - 1)
        for col in range(cols):
            if not wanted[row, col]:
                continue
            left, right = max(col - 1, 0), min(col + 1, cols - 1)
            for axis in range(2):
                own = start[axis, row, col]
                slopes[axis, row, col] = _slope(start[axis, row, left], own, start[axis, row, right])
                slopes[2 + axis, row, col] = _slope(start[axis, above, col], own, start[axis, below, col])
            x, y = rim + col + start[0, row, col] / BLOCK, rim + row + start[1, row, col] / BLOCK
            i, j = min(max(int(y), 0), lattice.shape[1] - 2), min(max(int(x), 0), lattice.shape[2] - 2)
            for axis in range(2):
                corner = lattice[axis, i, j]
                across, down = lattice[axis, i, j + 1] - corner, lattice[axis, i + 1, j] - corner
                twist = lattice[axis, i + 1, j + 1] - corner - across - down
                affines[axis, row, col] = corner + across * (x - j) + (down + twist * (x - j)) * (y - i)
                affines[2 + axis, row, col] = (across * (1 + slopes[0, row, col]) + down * slopes[1, row, col]) / BLOCK
                affines[4 + axis, row, col] = (across * slopes[2, row, col] + down * (1 + slopes[3, row, col])) / BLOCK
    return affines, slopes


@kernel
def _solved(
    terms: np.ndarray, start: np.ndarray, slopes: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The displacement and its information. A step among the reference's pixels is stretched as the ground is."""
    rows, cols = wanted.shape
    displacement, information = np.zeros((2, rows, cols), np.float32), np.zeros((3, rows, cols), np.float32)
    for row in range(rows):
        for col in range(cols):
            if not wanted[row, col]:
                continue
            first, mixed, second = terms[2, row, col] + _RIDGE, terms[3, row, col], terms[4, row, col] + _RIDGE
            inverse = 1 / (first * second - mixed * mixed)
            u = (second * terms[0, row, col] - mixed * terms[1, row, col]) * inverse
            v = (first * terms[1, row, col] - mixed * terms[0, row, col]) * inverse
            a, c, b, d = 1 + slopes[0, row, col], slopes[1, row, col], slopes[2, row, col], 1 + slopes[3, row, col]
            area = a * d - b * c
            if area < 1 / 4 or math.isnan(u + v):  # ground is not squeezed to nothing
                continue
            displacement[0, row, col] = start[0, row, col] + a * u + b * v
            displacement[1, row, col] = start[1, row, col] + c * u + d * v
            information[0, row, col] = (first * d * d - 2 * mixed * c * d + second * c * c) / area**2
            information[1, row, col] = (mixed * (a * d + b * c) - first * b * d - second * a * c) / area**2
            information[2, row, col] = (first * b * b - 2 * mixed * a * b + second * a * a) / area**2
    return displacement, information
