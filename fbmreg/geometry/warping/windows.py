"""The source pixels that a window of an output shows, without evaluating the whole mapping at every pixel."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform, to_index
from fbmreg.geometry.sight import horner, look_up
from fbmreg.geometry.steps import Chain
from fbmreg.geometry.swath import SwathPlacement
from fbmreg.geometry.transforms import IDENTITY, at_centres, jacobian, pixel_size

_SMOOTH_STEP = 16
_FIELD_STEP = 4
_CLOSE_PX = 5e-4  # that a polynomial in height must follow the rays within
_MOST_HEIGHTS = 12
_MOST_GROWTH = 9  # of a window's area, as relief spreads its level pixels


def smooth_step(mapping: Mapping, pixel: float) -> int:
    """Output pixels between exact evaluations of the mapping. `pixel` is their size, in moving pixels."""
    return int(np.clip(mapping.smooth_px / pixel, 1, _SMOOTH_STEP))


def shown_in(box: Box, to_reference: Transform, mapping: Mapping, to_source: Transform, pixel: float) -> np.ndarray:
    """`to_source(mapping.inverse(to_reference(centres(box))))`, but NaN on ground that is hidden or has no height.

    Args:
        box: A window of the output.
        to_reference: From its pixels to the reference's. It must be smooth.
        mapping: From moving to reference pixels, with no band's offset.
        to_source: From moving pixels to those of the raster that is resampled. It must be smooth.
        pixel: The side of an output pixel, in moving pixels.
    """
    relief = mapping.relief
    if relief and relief.raw == "reference":
        moving = _shown_in(box, to_reference, mapping, IDENTITY, pixel)
        return np.where(relief.are_known(moving), to_source(moving), np.nan)
    shown = _shown_in(box, to_reference, mapping, to_source, pixel)
    if relief is None or relief.is_idle:
        return shown
    reference = at_centres(to_reference, box, _SMOOTH_STEP)
    is_seen = relief.are_seen(mapping.flow.back(reference, Chain(())) if mapping.flow else reference)
    return shown if is_seen.all() else np.where(is_seen, shown, np.nan)


def _shown_in(box: Box, to_reference: Transform, mapping: Mapping, to_source: Transform, pixel: float) -> np.ndarray:
    relief = mapping.relief
    if isinstance(mapping.placement, SwathPlacement) or mapping.ref_swath:
        return to_source(_in_swath(box, to_reference, mapping, pixel))
    if relief is None or relief.rays is None:
        return at_centres(lambda at: to_source(mapping.inverse(to_reference(at))), box, smooth_step(mapping, pixel))
    before = replace(mapping, relief=None, flow=None)
    step = smooth_step(before, pixel)
    size = pixel_size(to_reference, box.middle)
    if mapping.flow is None and relief.raw == "reference":
        level = at_centres(lambda at: before.inverse(to_reference(at)), box, step)
        return to_source(relief.back(level, Chain(())))
    reference = at_centres(to_reference, box, _SMOOTH_STEP)
    if relief.raw == "reference":
        return to_source(mapping.inverse(reference))
    rays = relief.rays

    def level_at(pixels: np.ndarray, height: np.ndarray) -> np.ndarray:
        return rays.to_level(to_reference(pixels), height)

    def from_level(level: np.ndarray) -> np.ndarray:
        return to_source(before.inverse(level))

    if mapping.flow is None and mapping.field is None:
        return _by_height(lambda at, height: from_level(level_at(at, height)), box, relief.heights.at(reference))
    # Relief carries a pixel across the waves of a field, so only the steps on either side of it are smooth.
    if mapping.flow is None:
        level = _by_height(level_at, box, relief.heights.at(reference))
    else:
        level = relief.back(mapping.flow.back(reference, Chain(())), Chain(()))
    return _tabulated(lambda cells: from_level(cells * size), level / size, step)


def _in_swath(box: Box, to_reference: Transform, mapping: Mapping, pixel: float) -> np.ndarray:
    """Moving pixels, where one image is a swath. Its offsets change from pixel to pixel, and the rest may be smooth."""
    placement = mapping.placement
    rest = replace(mapping, placement=placement.smooth)
    if not isinstance(placement, SwathPlacement) or not rest.smooth_px:
        return mapping.inverse(at_centres(to_reference, box, _SMOOTH_STEP))
    straightened = at_centres(lambda at: rest.inverse(to_reference(at)), box, smooth_step(rest, pixel))
    shown = placement.swath.pixels(straightened)
    if (field := mapping.field) is None or not (around := Box.around(shown)).area:
        return shown
    # The field was taken at the straightened pixel, and belongs to the swath's own. Both are close, so once will do.
    to_moving = np.linalg.inv(jacobian(rest.level.forward, around.middle))
    change = _tabulated(field, straightened, _FIELD_STEP) - _tabulated(field, shown, _FIELD_STEP)
    return placement.swath.pixels(straightened + np.tensordot(to_moving, change, 1))


def _by_height(transform: Callable[[np.ndarray, np.ndarray], np.ndarray], box: Box, heights: np.ndarray) -> np.ndarray:
    """A transform that is smooth at any one height, at the box's pixels: a polynomial through a few such heights."""
    middle = float(heights.min() + heights.max()) / 2
    half = max(float(heights.max()) - middle, 1)

    def at_heights(pixels: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """(heights, 2, rows, cols), all in one call."""
        repeated = np.repeat(pixels[:, None], len(shares), 1)
        return transform(repeated, middle + half * shares[:, None, None]).swapaxes(0, 1)

    series = np.polynomial.chebyshev
    shares = series.chebpts1(_MOST_HEIGHTS)
    terms = series.chebfit(
        shares, np.nan_to_num(at_heights(box.lattice(2), shares)).reshape(len(shares), -1), len(shares) - 1
    )
    nodes = series.chebpts1(max(np.flatnonzero(np.abs(terms).max(1) > _CLOSE_PX), default=0) + 1)
    to_powers = np.linalg.inv(np.vander(nodes))
    powers = at_centres(lambda pixels: np.tensordot(to_powers, at_heights(pixels, nodes), 1), box, 2 * _SMOOTH_STEP)
    return horner(powers, (heights - middle) / half)


def _tabulated(transform: Transform, points: np.ndarray, step: int) -> np.ndarray:
    """A smooth transform at points that lie about a pixel apart, from its values at the pixels around them."""
    around = Box.around(points, 1)
    if not 0 < around.area < _MOST_GROWTH * points[0].size or not np.isfinite(points.sum()):
        return transform(points)
    indices = to_index(points, around).reshape(2, -1)
    return np.reshape([look_up(each, indices) for each in at_centres(transform, around, step)], points.shape)
