"""Small versions of both images at one pixel size, the moving one laid where its header puts it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import RegistrationError
from fbmreg.geometry.image import Image, LoadedView, View, sample
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import Polynomial, at_centres
from fbmreg.sensor.contrast import ground_mask

_MOVING_PIXELS = 800**2
WINDOW_PIXELS = 1400**2  # SIFT takes about 250 bytes for each
_MOST_LAND = 0.2
_NARROWEST = 96  # pixels that the moving image keeps across, if memory allows
_MOST_PIXELS = 3000**2


@dataclass(frozen=True)
class Overviews:
    reference: LoadedView
    moving: LoadedView
    placed: LoadedView  # the moving image on a part of the reference's grid
    reach: float  # how far the header may be off, in overview pixels

    def correction(self, matrix: np.ndarray) -> Polynomial:
        """The correction that an affine from `placed` to `reference` stands for."""
        points = self.placed.box.lattice(2)
        moved = self.reference.to_image(Polynomial.affine(matrix)(points))
        return Polynomial.through(self.placed.to_image(points), moved, 1)


def make_overviews(
    reference: Image, moving: Image, mapping: Mapping, search_px: float, sample_px: float, part: Box, workers: Workers
) -> Overviews:
    """`search_px` is in pixels of the coarser image, and infinite where there are no headers to go by.

    `sample_px` is the coarser image's true pixel, in reference pixels. No overview is finer than that.
    Only `part` of the moving image is taken.
    """
    size = mapping.pixel_size(moving.box.middle)
    reach = min(search_px * max(size, 1), sum(reference.box.shape) + size * sum(moving.box.shape))
    if math.isfinite(search_px):
        near = Box.around(reference.box.grown(math.ceil(reach)).traced(mapping.inverse))
        part = part.within(near) if near.area else part
    if not part.area:
        raise _apart(search_px)
    outline = part.traced(mapping.forward)
    footprint = Box.around(outline)
    # Any rotation about the middle must stay inside the window.
    radius = np.hypot(*(outline - footprint.middle[:, None])).max(initial=0)
    window = Box.around(footprint.middle, radius + reach).within(reference.box)
    if not window.area or not footprint.grown(math.ceil(reach)).within(reference.box).area:
        raise _apart(search_px)

    wanted = math.sqrt(max(part.area * size**2 / _MOVING_PIXELS, window.area / WINDOW_PIXELS))
    narrow = min(min(part.shape) * size, *window.shape) // _NARROWEST
    least = math.sqrt(max(window.area, footprint.area) / _MOST_PIXELS)
    factor = max(min(math.ceil(wanted), int(narrow)), math.ceil(least), round(sample_px), 1)
    with workers.meanwhile(View(reference, window, factor).loaded) as theirs:
        small = View(moving, part, max(round(factor / size), 1)).loaded()
        surroundings = theirs()
    frame = View(reference, footprint, factor)
    step = 1 if not mapping.placement.smooth_px else 3 if mapping.relief else 16
    positions = at_centres(lambda at: mapping.inverse(frame.to_image(at)), frame.box, step)
    values = sample(small, small.from_image(positions))
    placed = LoadedView(reference, footprint, factor, values)
    return Overviews(surroundings, small, placed, reach / factor)


def _apart(search_px: float) -> RegistrationError:
    remedy = "check that they show the same place, or raise --search-px"
    return RegistrationError(f"the headers put the images more than {search_px:g} px apart; {remedy}")


def land_in(overviews: Overviews) -> Box | None:
    """The part of the moving image that shows ground, if most of it shows only noise, as around an island."""
    moving = overviews.moving
    values = moving.values
    ground = ground_mask(values)
    if not 0 < ground.sum() < _MOST_LAND * np.isfinite(values).sum():
        return None
    return Box.around(moving.to_image(centres(Box.of(values.shape))[:, ground]), 1).within(moving.part)


def without_noise(overviews: Overviews) -> Overviews:
    """With the moving image missing wherever it shows only noise, so that no patch is wasted there."""
    views = overviews.moving, overviews.placed
    moving, placed = (replace(view, values=np.where(ground_mask(view.values), view.values, np.nan)) for view in views)
    return replace(overviews, moving=moving, placed=placed)
