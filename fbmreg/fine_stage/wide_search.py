"""Single patches searched far from where a mapping puts them, for ground that may lie elsewhere."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.special import ndtr

from fbmreg.geometry import detail
from fbmreg.geometry.image import View, sample
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.orientation import agreements, has_edges, orientation, spectra
from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.geometry.transforms import at_centres

PATCH = 30  # in pixels of the view, as is the reach
REACH = 33
_FAINT_REACH = 4 * PATCH // 3

_STANDS_OUT = 1.25  # the highest peak over the next, which chance seldom exceeds
_OWN_SLOPE = 4  # pixels around a peak that belong to it


class Observation(NamedTuple):
    """Where a patch fits, away from where the mapping puts it."""

    shift: np.ndarray  # (2,) from the one position to the other, in the reference's own pixels
    is_best: bool  # whether it fits there better than it does in place, which an echo in a regular pattern does not
    chance: float = 1.0  # that unrelated ground would fit as well somewhere; 1 where that is not known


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

    window = box.grown(REACH)
    around = orientation(_laid_on(window, reference, moving, forward))
    unrotated = next(agreements(spectra(around, window.shape), spectra(patch, window.shape), window.shape))
    scores = unrotated[: 2 * REACH + 1, : 2 * REACH + 1]
    # A patch at the rim of moved ground also fits where the mapping puts it, which is not the question.
    in_place = scores[REACH - 1 : REACH + 2, REACH - 1 : REACH + 2]
    unmoved, in_place[:] = in_place.max(), 0
    step, highest = _take_peak(scores)
    is_best = bool(highest > _STANDS_OUT * unmoved)
    is_slope = np.abs(step).max() <= 2 and not is_best
    if is_slope or not highest > _STANDS_OUT * scores.max():
        return None
    return Observation(forward(middle + step * moving.factor) - forward(middle), is_best)


def search_faint_patch(
    reference: View, moving: View, forward: Transform, is_open: Transform, sign: float, middle: np.ndarray
) -> Observation | None:
    """As `search_patch`, for texture that is too weak for any one fragment: by the finest detail of twice the side.

    That detail is nearly white, so its correlation at a wrong shift is normal, and one patch can be beyond chance.
    Only the moving pixels for which `is_open` holds are used, and only a correlation of this `sign` counts.
    """
    box = Box.around(moving.from_image(middle).round(), PATCH)
    patch = np.nan_to_num(detail.above(moving.read(box), 1)) * is_open(moving.to_image(centres(box)))
    around = np.nan_to_num(detail.above(_laid_on(box.grown(_FAINT_REACH), reference, moving, forward), 1))
    products, variances = (
        cv2.matchTemplate(around.astype(np.float32) ** power, patch.astype(np.float32) ** power, cv2.TM_CCORR)
        for power in (1, 2)
    )
    if not (is_seen := variances > max(variances.max(), 1) / 4).any():
        return None
    scores = sign * products / np.sqrt(np.where(is_seen, variances, np.inf))
    scores /= np.sqrt(np.mean(scores[is_seen] ** 2)) + 1e-30
    unmoved = abs(scores[_FAINT_REACH, _FAINT_REACH])
    step, highest = _take_peak(scores)
    if not highest > _STANDS_OUT * max(scores.max(), _STANDS_OUT**2 * unmoved):
        return None
    shift = forward(middle + step * moving.factor) - forward(middle)
    return Observation(shift, True, is_seen.sum() * ndtr(-float(highest)))


def _laid_on(box: Box, reference: View, moving: View, forward: Transform) -> np.ndarray:
    """The reference's values on a box of the moving view."""
    return sample(reference, at_centres(lambda at: reference.from_image(forward(moving.to_image(at))), box, 16))


def _take_peak(scores: np.ndarray) -> tuple[np.ndarray, float]:
    """The highest peak's (column, row) from the middle, and its height. It is cleared, and so is the middle."""
    peak = np.unravel_index(scores.argmax(), scores.shape)
    highest, middle = float(scores[peak]), len(scores) // 2
    for row, col in (peak, (middle, middle)):
        scores[max(row - _OWN_SLOPE, 0) : row + _OWN_SLOPE + 1, max(col - _OWN_SLOPE, 0) : col + _OWN_SLOPE + 1] = 0
    return np.array(peak[::-1]) - middle, highest


def search_both_ways(reference: View, moving: View, mapping: Mapping, middle: np.ndarray) -> Observation | None:
    """As `search_patch`, but a position is only the best if the reference there leads back to the patch."""
    found = search_patch(reference, moving, mapping.forward, middle)
    if found is None or not found.is_best:
        return found
    there = mapping.forward(middle) + found.shift
    back = search_patch(moving, reference, mapping.inverse, there)
    miss = np.hypot(*(mapping.inverse(there) + back.shift - middle)) if back else np.inf
    return Observation(found.shift, bool(miss < _OWN_SLOPE / 2 * moving.factor))
