"""What is known of a pair before it is tracked, and the blocks that it is tracked in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fbmreg.field.dense import BandPair
from fbmreg.field.filters import Correlation, Filters, Texture
from fbmreg.field.score import BLOCK
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.image import View
from fbmreg.geometry.pixels import Box, Transform, along

COARSEST = 4  # the side of a pixel at the coarsest level. At the others it is 2 and 1.

_ALIKE = Correlation(0.95, 0.95)
_AVERAGED_BLUR_PX = 1.2  # the blur c of pixels that are plain means


@dataclass(frozen=True)
class Tracker:
    """Lengths are in pixels of the two images as they are matched.

    Attributes:
        reference: The reference at that resolution.
        moving: The moving image at that resolution.
        to_moving: The mapping between their pixels that the displacement is measured from.
        smooth_blocks: The blocks over which a cubic can stand in for that mapping.
        region: The part of the reference that is tracked, in whole blocks of the coarsest level.
        textures: Of the reference and of the moving image.
        moving_px: The side of a moving pixel, in reference pixels.
        correlation: Between their textures.
        sign: Of that correlation, where it is the same all over the pair, and else 0. Crests fit troughs by the other.
        is_check: Whether it is enough to learn which ground lies apart from the mapping. Tiles with none are then not
            tracked further.
        components: Mixtures of the two images' bands. If there are any, the ground is found in the two images above,
            and then measured in all of these together.
    """

    reference: View
    moving: View
    to_moving: Transform
    smooth_blocks: int
    region: Box
    textures: tuple[Texture, Texture]
    moving_px: float
    correlation: Correlation
    sign: int
    is_check: bool = False
    components: tuple[BandPair, ...] = ()

    @property
    def blocks(self) -> Box:
        return Box.of(tuple(side // BLOCK for side in self.region.shape))

    def as_flow(self, values: np.ndarray) -> Flow:
        """Values (..., rows, cols) of its blocks, as a function of the reference's own pixels."""
        col, row = self.reference.to_image(self.to_pixels(np.full(2, 0.5))).tolist()
        return Flow((col, row), (BLOCK * self.reference.factor,) * 2, values)

    def to_pixels(self, blocks: np.ndarray) -> np.ndarray:
        """The reference pixels of positions (2, ...) among the blocks."""
        return blocks * BLOCK + along(self.region.corner, blocks)

    def pixels_of(self, blocks: Box) -> Box:
        """The reference pixels of some blocks."""
        return Box.around(self.to_pixels(np.reshape(blocks, (2, 2)).T.astype(float)))

    def filters(self, factor: int) -> Filters:
        """For the level whose pixels have this side.

        The coarser levels are there to find starts. They take the textures as all but the same, which gives broader
        filters that draw from farther away.
        """
        if factor == 1:
            return _filters(*self.textures, self.correlation, self.moving_px)
        reference, moving = (averaged(each, factor) for each in self.textures)
        return _filters(reference, moving, _ALIKE, self.moving_px)


def averaged(texture: Texture, factor: int) -> Texture:
    """Of an image in which so many pixels a side were averaged into one."""
    return replace(texture, blur_px=_AVERAGED_BLUR_PX, noise_variance=texture.noise_variance / factor**2)


_filters = lru_cache(8)(Filters.of)
