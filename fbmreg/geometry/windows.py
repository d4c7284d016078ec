"""The source pixels that a window of an output shows, without evaluating the whole mapping at every pixel."""

from dataclasses import replace

import numpy as np

from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform, to_index
from fbmreg.geometry.rays import Rays, lagrange_weights
from fbmreg.geometry.sight import look_up
from fbmreg.geometry.steps import Chain
from fbmreg.geometry.transforms import at_centres, pixel_size

_SMOOTH_STEP = 16
_CLOSE_PX = 5e-4  # that a polynomial in height must follow the rays within
_MOST_HEIGHTS = 12
_MOST_GROWTH = 9  # of a window's area, as relief spreads its level pixels


def smooth_step(mapping: Mapping, pixel: float) -> int:
    """Output pixels between exact evaluations of the mapping. `pixel` is their size, in moving pixels."""
    return int(np.clip(mapping.smooth_px / pixel, 1, _SMOOTH_STEP))


def shown_in(box: Box, to_reference: Transform, mapping: Mapping, to_source: Transform, pixel: float) -> np.ndarray:
    """`to_source(mapping.inverse(to_reference(centres(box))))`, but NaN where a raw moving image shows no such ground.

    Args:
        box: A window of the output.
        to_reference: From its pixels to the reference's. It must be smooth.
        mapping: From moving to reference pixels, with no band's offset.
        to_source: From moving pixels to those of the raster that is resampled. It must be smooth.
        pixel: The side of an output pixel, in moving pixels.
    """
    relief = mapping.relief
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
    if mapping.flow is None:
        level = _level(relief.rays, relief.heights.at(reference), to_reference, box)
    else:
        reference = mapping.flow.back(reference, Chain(()))
        level = relief.back(reference, Chain(()))
    shown = _tabulated(lambda cells: to_source(before.inverse(cells * size)), level / size, step)
    is_seen = relief.are_seen(reference)
    return shown if is_seen.all() else np.where(is_seen, shown, np.nan)


def _level(rays: Rays, heights: np.ndarray, to_reference: Transform, box: Box) -> np.ndarray:
    """At any one height the level pixels are smooth, so they are worked out at a few, and interpolated between."""
    middle = float(heights.min() + heights.max()) / 2
    half = max(float(np.ptp(heights)) / 2, 1)
    corners = to_reference(box.lattice(2))
    for count in range(2, _MOST_HEIGHTS + 1):
        nodes = (middle + half * np.polynomial.chebyshev.chebpts1(count)).tolist()
        weights = lagrange_weights(nodes, middle + half)  # where the error is largest
        guess = np.tensordot(weights, [rays.to_level(corners, node) for node in nodes], 1)
        if not (np.abs(guess - rays.to_level(corners, middle + half)) > _CLOSE_PX).any():
            break
    level = np.zeros((2, *box.shape))
    for node, weight in zip(nodes, lagrange_weights(nodes, heights), strict=True):
        level += weight * at_centres(lambda at, h=node: rays.to_level(to_reference(at), h), box, 4 * _SMOOTH_STEP)  # type: ignore[misc]
    return level


def _tabulated(transform: Transform, points: np.ndarray, step: int) -> np.ndarray:
    """A smooth transform at points that lie about a pixel apart, from its values at the pixels around them."""
    around = Box.around(points, 1)
    if not 0 < around.area < _MOST_GROWTH * points[0].size or not np.isfinite(points.sum()):
        return transform(points)
    indices = to_index(points, around).reshape(2, -1)
    return np.reshape([look_up(each, indices) for each in at_centres(transform, around, step)], points.shape)
