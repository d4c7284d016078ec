"""The dense score of two whole images: read in tiles, whitened, and compared where a mapping puts each pixel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.field.filters import Filters
from fbmreg.field.score import BLOCK, INFORMATION, LIKENESS, MARGIN, SCORE, TERMS, WhitenedPair
from fbmreg.geometry.image import Image, shrunk
from fbmreg.geometry.pixels import Box, Transform, along
from fbmreg.geometry.transforms import at_centres

_TILE = 192  # blocks a side
_OVERLAP = 2  # blocks around a tile, that its gains and weights depend on
_BEYOND = 4 * BLOCK  # pixels of the moving image around those that are compared, for its filters and its spline


@dataclass(frozen=True)
class BandPair:
    """One band of two images at about one resolution.

    Attributes:
        reference: NaN where it is missing.
        moving: The same.
        filters: From the model of the two.
    """

    reference: Image
    moving: Image
    filters: Filters

    def read(self, box: Box, lattice: np.ndarray, factor: int = 1) -> tuple[WhitenedPair, np.ndarray]:
        """A part of the pair, and the lattice as positions in that part's moving image.

        Args:
            box: Of the reference's pixels, in whole blocks.
            lattice: (2, rows, cols): positions in the moving image that span all of it that is needed.
            factor: So many pixels a side are averaged into one. The blocks and the lattice count in those.
        """
        shown = Box.of(tuple(side // factor for side in self.moving.box.shape)).grown(_BEYOND)
        window = Box.around(lattice[:, ::2, ::2], _BEYOND).within(shown)
        if min(window.shape) < _BEYOND:
            window = Box(0, 0, _BEYOND, _BEYOND)
        reference = shrunk(self.reference.read(box.grown(MARGIN * factor)), factor)
        moving = shrunk(self.moving.read(Box(*(side * factor for side in window))), factor)
        positions = (lattice - along(window.corner, lattice)).astype(np.float32)
        return WhitenedPair.of(reference, moving, self.filters), positions


class DenseScore(NamedTuple):
    """Each is float32, shaped (terms, rows, cols), and may be summed over any window. Lengths are reference pixels.

    The inverse of a window's information is the bound on the covariance of its displacement. That inverse times its
    score is the displacement: the ground of a reference pixel x lies where the mapping puts x plus that.

    Attributes:
        score: Along columns and along rows.
        information: For columns, mixed, and for rows.
        likeness: Of the whitened images: reference × moving, reference², moving², and the number of pixels in both.
    """

    score: np.ndarray
    information: np.ndarray
    likeness: np.ndarray


def dense_score(
    band: BandPair,
    to_moving: Transform,
    box: Box,
    workers: Workers,
    *,
    smooth_blocks: int = 1,
    by_pixel: bool = True,
) -> DenseScore:
    """The score of a small displacement from a mapping, at every pixel of a part of the reference.

    Args:
        band: Of the two images.
        to_moving: From reference to moving pixels, both (2, ...). It must be right to about half a pixel.
        box: Of the reference, with sides that are multiples of `BLOCK`.
        workers: The threads to work on. The result does not depend on their number.
        smooth_blocks: The blocks over which a cubic can stand in for the mapping.
        by_pixel: Whether to give each pixel's terms, or else their sums over each block.
    """
    side = BLOCK if by_pixel else 1
    blocks = Box(*(each // BLOCK for each in box))
    terms = np.empty((TERMS, *(count * side for count in blocks.shape)), np.float32)

    def score(tile: Box) -> None:
        outer = tile.grown(_OVERLAP)
        lattice = at_centres(lambda at: to_moving(at * BLOCK), outer, smooth_blocks)
        pair, positions = band.read(_scaled(outer, BLOCK), lattice)
        down, across = np.gradient(positions, BLOCK, axis=(1, 2))
        affines = np.concatenate([positions, across, down])
        found = pair.terms(affines, np.ones(outer.shape, bool), by_pixel)
        inside = _scaled(tile, side).slices_in(_scaled(outer, side))
        terms[:, *_scaled(tile, side).slices_in(_scaled(blocks, side))] = found[:, *inside]

    list(workers.map("Scoring", score, list(blocks.tiles(_TILE, _TILE))))
    return DenseScore(terms[SCORE], terms[INFORMATION], terms[LIKENESS])


def _scaled(box: Box, factor: int) -> Box:
    return Box(*(side * factor for side in box))
