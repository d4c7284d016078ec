"""Single patches searched far from where a mapping puts them, for ground that may lie elsewhere."""

from typing import NamedTuple

import numpy as np

from fbmreg.geometry.image import View, sample
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.orientation import agreements, has_edges, orientation, spectra
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.transforms import at_centres

PATCH = 30  # in pixels of the view, as is the reach
REACH = 33

_STANDS_OUT = 1.25  # the highest peak over the next, which chance seldom exceeds
_OWN_SLOPE = 4  # pixels around a peak that belong to it


class Observation(NamedTuple):
    """Where a patch fits, away from where the mapping puts it."""

    shift: np.ndarray  # (2,) from the one position to the other, in the reference's own pixels
    is_best: bool  # whether it fits there better than it does in place, which an echo in a regular pattern does not


def search_patch(reference: View, moving: View, forward: Transform, middle: np.ndarray) -> Observation | None:
    """Where the patch around a moving pixel fits the reference best.

    Args:
        reference: A view of the reference, at about the resolution of `moving`.
        moving: The view that the patch is cut from.
        forward: The mapping from moving to reference pixels, both the images' own.
        middle: (2,) in the moving image's own pixels.

    Returns:
        None if no position stands out.
    """
    box = Box.around(moving.from_image(middle).round(), PATCH / 2)
    patch = orientation(moving.read(box))
    if not has_edges(patch):
        return None

    def to_reference(points: np.ndarray) -> np.ndarray:
        return reference.from_image(forward(moving.to_image(points)))

    window = box.grown(REACH)
    around = orientation(sample(reference, at_centres(to_reference, window, 16)))
    unrotated = next(agreements(spectra(around, window.shape), spectra(patch, window.shape), window.shape))
    scores = unrotated[: 2 * REACH + 1, : 2 * REACH + 1]
    # A patch at the rim of moved ground also fits where the mapping puts it, which is not the question.
    in_place = scores[REACH - 1 : REACH + 2, REACH - 1 : REACH + 2]
    unmoved, in_place[:] = in_place.max(), 0
    row, col = np.unravel_index(scores.argmax(), scores.shape)
    highest = scores[row, col]
    scores[REACH - _OWN_SLOPE : REACH + _OWN_SLOPE + 1, REACH - _OWN_SLOPE : REACH + _OWN_SLOPE + 1] = 0
    scores[max(row - _OWN_SLOPE, 0) : row + _OWN_SLOPE + 1, max(col - _OWN_SLOPE, 0) : col + _OWN_SLOPE + 1] = 0
    is_best = bool(highest > _STANDS_OUT * unmoved)
    is_slope = max(abs(row - REACH), abs(col - REACH)) <= 2 and not is_best
    if is_slope or not highest > _STANDS_OUT * scores.max():
        return None
    shift = forward(middle + (np.array([col, row]) - REACH) * moving.factor) - forward(middle)
    return Observation(shift, is_best)


def search_both_ways(reference: View, moving: View, mapping: Mapping, middle: np.ndarray) -> Observation | None:
    """As `search_patch`, but a position is only the best if the reference there leads back to the patch."""
    found = search_patch(reference, moving, mapping.forward, middle)
    if found is None or not found.is_best:
        return found
    there = mapping.forward(middle) + found.shift
    back = search_patch(moving, reference, mapping.inverse, there)
    miss = np.hypot(*(mapping.inverse(there) + back.shift - middle)) if back else np.inf
    return Observation(found.shift, bool(miss < _OWN_SLOPE / 2 * moving.factor))
