"""Where an image shows ground, and where only the sensor's noise, as over open water or thick haze.

Noise is as different one pixel apart as three apart. Ground grows more different with distance.
"""

from collections.abc import Iterable

import cv2
import numpy as np

_LAG = 3
_GROUND = 1.25  # the growth above which there is ground; it is 1 for noise, and 1.5 to 4 on clear land
_WINDOW = 21  # over which noise alone seldom reaches that


def shows_ground(windows: Iterable[np.ndarray]) -> bool:
    """Whether a third or more of these windows of a band, with NaN for missing pixels, show more than noise."""
    growths = []
    for window in windows:
        near, far = (sizes[np.isfinite(sizes)] for sizes in _second_differences(window))
        if far.size and near.any():
            growths.append(far.mean() / near.mean())
    return bool(growths) and float(np.quantile(growths, 2 / 3)) > _GROUND


def ground_mask(values: np.ndarray) -> np.ndarray:
    """Which pixels of an image have more than noise around them."""
    near, far = _second_differences(values)
    known = np.isfinite(near + far)
    near, far = (cv2.blur(np.where(known, sizes, 0), (_WINDOW, _WINDOW)) for sizes in (near, far))
    found = (far > _GROUND * near) & (near > 0) & np.isfinite(values)
    return cv2.morphologyEx(found.astype(np.uint8), cv2.MORPH_OPEN, np.ones((_WINDOW // 2,) * 2, np.uint8)) > 0


def _second_differences(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their sizes along both axes, summed, at a lag of one pixel and at the longer one."""
    level = next(iter(values[np.isfinite(values)][:1]), 0)  # float32 has no digits to spare
    with np.errstate(over="ignore"):
        padded = np.pad((values - level).astype(np.float32), _LAG, constant_values=np.nan)

    def shifted(down: int, right: int) -> np.ndarray:
        return padded[_LAG + down :, _LAG + right :][: values.shape[0], : values.shape[1]]

    def sizes(lag: int) -> np.ndarray:
        twice = 2 * shifted(0, 0)
        return np.abs(shifted(lag, 0) + shifted(-lag, 0) - twice) + np.abs(shifted(0, lag) + shifted(0, -lag) - twice)

    return sizes(1), sizes(_LAG)
