"""Single patches searched far from where a mapping puts them, by the direction of their edges."""

import numpy as np

from fbmreg.geometry.filters.orientation import agreements, has_edges, orientation, spectra
from fbmreg.geometry.image import View, sample
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.transforms import at_centres

PATCH = 30  # in pixels of the view, as is the reach
_REACH = 33

_STANDS_OUT = 1.25  # the highest peak over the next, which chance seldom exceeds
_OWN_SLOPE = 4  # pixels around a peak that belong to it


def search_patch(reference: View, moving: View, forward: Transform, middle: np.ndarray) -> np.ndarray | None:
    """Where the patch around a moving pixel fits the reference best, other than in place.

    Args:
        reference: A view of the reference, at about the resolution of `moving`.
        moving: The view that the patch is cut from.
        forward: The mapping from moving to reference pixels, both the images' own.
        middle: (2,) in the moving image's own pixels.

    Returns:
        (2,) from where the mapping puts it to there, in the reference's own pixels. None if no position stands out.
    """
    box = Box.around(moving.from_image(middle).round(), PATCH / 2)
    patch = orientation(moving.read(box))
    if not has_edges(patch):
        return None
    window = box.grown(_REACH)
    positions = at_centres(lambda at: reference.from_image(forward(moving.to_image(at))), window, 16)
    around = orientation(sample(reference, positions))
    unrotated = next(agreements(spectra(around, window.shape), spectra(patch, window.shape), window.shape))
    scores = unrotated[: 2 * _REACH + 1, : 2 * _REACH + 1]
    _clear(scores, _REACH, _REACH)
    row, col = np.unravel_index(scores.argmax(), scores.shape)
    highest = scores[row, col]
    _clear(scores, int(row), int(col))
    if not highest > _STANDS_OUT * scores.max():
        return None
    return forward(middle + (np.array([col, row]) - _REACH) * moving.factor) - forward(middle)


def _clear(scores: np.ndarray, row: int, col: int) -> None:
    scores[max(row - _OWN_SLOPE, 0) : row + _OWN_SLOPE + 1, max(col - _OWN_SLOPE, 0) : col + _OWN_SLOPE + 1] = 0
