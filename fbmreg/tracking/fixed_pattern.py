"""Blocks that match on a pattern which is fixed to the sensor, and not on the ground."""

import cv2
import numpy as np

from fbmreg.geometry.filters.masks import grown, inner, piece_sums
from fbmreg.geometry.image import shrunk
from fbmreg.tracking.pyramid import Pyramid, finer
from fbmreg.tracking.rounds import CAPTURE_PX
from fbmreg.tracking.tracker import COARSEST

_AROUND = 7  # blocks a side


def locked(pyramid: Pyramid, on_grid: np.ndarray) -> np.ndarray:
    """The blocks that match where the two pixel grids coincide, but only in their finest detail.

    Args:
        pyramid: A tile.
        on_grid: (2, rows, cols): the displacement at which the grids coincide, on the blocks of its finest level.
    """
    fine = pyramid.finest
    is_on_grid = fine.is_matched & (np.hypot(*(fine.field[:2] - on_grid)) < CAPTURE_PX)
    if not is_on_grid.any():
        return is_on_grid
    start = np.array([shrunk(each.copy(), COARSEST) / np.float32(COARSEST) for each in on_grid])
    is_wanted = shrunk(is_on_grid.astype(np.float32), COARSEST) > 1 / 2
    level = pyramid.matching(COARSEST).level if pyramid.coarser else pyramid.level(COARSEST, [start * is_wanted])
    mixed, same = (cv2.blur(each, (3, 3)) for each in level.match(start, is_wanted).likeness[:2])
    broad = cv2.resize((np.abs(mixed) + 0.1) / (same + 0.1), None, fx=COARSEST, fy=COARSEST)
    usual = cv2.blur(fine.correlation, (_AROUND,) * 2)
    # Ground that has merely changed fails so in small spots.
    found = cv2.blur((is_on_grid & (broad < usual / 2)).astype(np.float32), (2 * _AROUND + 1,) * 2) > 1 / 2
    if not found.any():
        return found
    coarse = pyramid.matching(COARSEST)
    is_elsewhere = np.hypot(*(finer(finer(coarse.guess)) - on_grid)) > 3 * CAPTURE_PX
    is_elsewhere &= inner(coarse.is_matched, 1).repeat(COARSEST, 0).repeat(COARSEST, 1)
    # Ground that has changed lies a fraction of a pixel from there, and its broad shapes fit nowhere else.
    is_counted = is_on_grid & inner(found, 1)
    count = piece_sums(found, is_counted)
    shifts = [piece_sums(found, is_counted * np.nan_to_num(each)) for each in fine.field[:2] - on_grid]
    found &= (np.hypot(*shifts) < count * CAPTURE_PX / 5) | (piece_sums(found, is_counted & is_elsewhere) > count / 2)
    # Broad shapes that lie along the flow agree even so, beside the rest.
    found |= grown(found, 3 * _AROUND) & is_on_grid & (usual < usual.max(where=found, initial=0))
    return found | grown(inner(found, 2), _AROUND + 1)  # its rim was judged together with the ground beyond
