"""Cloud that an image shares with its reference, as when both are of one moment. The reference then cannot tell it.

A sensor takes its bands a moment apart and from slightly other angles. It is built to put the ground in one place all
the same, but cloud drifts from band to band. So where the bright fragments lie apart and the darkest do not, the bright
ones are cloud.
"""

import numpy as np

from fbmreg.fitting.calibration import FARTHEST_PX, LEAST_POINTS
from fbmreg.fitting.neighbours import NEIGHBOURS, nearest
from fbmreg.tiepoints import TiePoints

_DARKEST, _BRIGHTEST = 1 / 16, 1 / 8  # the shares of the fragments that are compared
_LEAST_DRIFT_PX = 0.15  # unlike content draws dark and bright fragments apart by less
_AGREEING = 0.8  # the least share of the darkest that must lie behind the brightest ones around them
_CLEAR = 0.2  # the share of the drift that fragments may show, and still be ground


def cloud_level(points: TiePoints, pixel_px: float) -> float | None:
    """The brightness of a fragment from which it holds cloud, or None if no cloud drifted.

    Args:
        points: Fragments of one band, which were looked for in another band of that image.
        pixel_px: The side of a pixel as they were matched.
    """
    points = points[points.inliers]
    if len(points) < 4 * LEAST_POINTS:
        return None
    points = points[np.argsort(points.levels[1])]
    shifts = (points.reference - points.moving) / pixel_px
    count, bright = (max(round(share * len(points)), LEAST_POINTS) for share in (_DARKEST, _BRIGHTEST))
    # Each is held against its own surroundings, as the bands' true offset may change across the image.
    around = nearest(points.moving[:, -bright:], points.moving[:, :count], NEIGHBOURS)
    drifts = np.median(shifts[:, -bright:][:, around], -1) - shifts[:, :count]
    drift, ground = np.median(drifts, 1), np.median(shifts[:, :count], 1)
    size = float(np.hypot(*drift))
    if size < _LEAST_DRIFT_PX or np.mean(drift @ drifts > size**2 / 2) < _AGREEING:
        return None
    if np.hypot(*ground) > min(np.hypot(*(ground + drift)), FARTHEST_PX):
        return None
    shares = drift @ (shifts - ground[:, None]) / size**2
    # The darkest are kept for as long as those that are clear stay well ahead of those that are not.
    lead = np.cumsum(np.where(np.abs(shares) < _CLEAR, 1, -2))
    return float(points.levels[1, min(max(int(lead.argmax()) + 1, LEAST_POINTS), len(points) - 1)])
