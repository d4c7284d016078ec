"""Heights as the sun would show them, so that an image can be matched with a DEM."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box

_HEIGHTS_M = (-500, 9000)
# Differences in height grow as the distance to at least these powers, from 1, 2, 4 and 8 pixels to twice that. Those
# in brightness do so only in a smooth image: `scripts/benchmark unlike-kinds`.
_LEAST_POWERS = (0.75, 0.65, 0.5, 0.45)
_DETAIL_PX, _REACH_PX = 9, 6
_CLEARLY_SHADED, _CLEARLY_PLAIN, _LEAST_EXPLAINED = 1.2, 1.5, 0.01
_LEAST_PIXELS = 100


class Sun(NamedTuple):
    """In degrees: clockwise from north, and above the horizon."""

    azimuth: float
    elevation: float

    @property
    def direction(self) -> np.ndarray:
        """East, north and up."""
        azimuth, elevation = math.radians(self.azimuth), math.radians(self.elevation)
        return np.array([math.sin(azimuth), math.cos(azimuth), math.tan(elevation)]) * math.cos(elevation)


@dataclass(frozen=True)
class Hillshade:
    """An `Image` of matt ground, from 0 to 255. A slope that faces away from the sun is black, but casts no shadow."""

    heights: Image  # in metres
    metres: np.ndarray  # 2×2, from a step in (column, row) to metres east and north
    sun: Sun

    @property
    def box(self) -> Box:
        return self.heights.box

    def read(self, box: Box) -> np.ndarray:
        if not box.area:
            return np.empty(box.shape, np.float32)
        upright = normals(self.heights.read(box.grown(1)), self.metres)[:, 1:-1, 1:-1]
        return 255 * np.maximum(np.tensordot(self.sun.direction.astype(np.float32), upright, 1), 0)


def normals(heights: np.ndarray, metres: np.ndarray) -> np.ndarray:
    """(3, rows, cols): the ground's unit normal, east, north and up. The slopes are Horn's (1981)."""
    east, north = _slopes(heights, metres)
    return np.array([-east, -north, 1 + 0 * heights]) / np.sqrt(1 + east**2 + north**2)


def _slopes(values: np.ndarray, metres: np.ndarray) -> np.ndarray:
    steps = np.array([cv2.Sobel(values, cv2.CV_32F, *order, ksize=3, scale=1 / 8) for order in ((1, 0), (0, 1))])
    return np.tensordot(np.linalg.inv(metres).T.astype(np.float32), steps, 1)


def looks_like_heights(windows: Iterable[np.ndarray]) -> bool:
    """Whether windows of a band, with NaN for missing pixels, are as smooth as terrain, and in its range."""
    sums, counts = np.zeros((2, len(_LEAST_POWERS) + 1))
    for window in windows:
        if (window < _HEIGHTS_M[0]).any() or (window > _HEIGHTS_M[1]).any():
            return False
        for power in range(len(sums)):
            steps = np.abs(window[::3, 2**power :] - window[::3, : -(2**power)])
            sums[power], counts[power] = sums[power] + np.nansum(steps), counts[power] + np.isfinite(steps).sum()
    return bool(sums.all() and (np.diff(np.log2(sums / counts)) > _LEAST_POWERS).all())


class Likeness(NamedTuple):
    """The shares of the variance in an image's detail that some values explain: shaded as heights, and as they are."""

    shaded: float = 0.0
    plain: float = 0.0
    azimuth: float = 0.0  # of the sun that explains most, in degrees

    @property
    def is_shaded(self) -> bool:
        return self.shaded > max(_CLEARLY_SHADED * self.plain, _LEAST_EXPLAINED)

    @property
    def is_plain(self) -> bool:
        return self.plain > _CLEARLY_PLAIN * self.shaded


def likeness(heights: np.ndarray, metres: np.ndarray, image: np.ndarray) -> Likeness:
    """Compare what may be heights with an image on the same pixels. `metres` is as in `Hillshade`."""
    upright, gradient = normals(heights, metres), _slopes(image, metres)
    valid = np.isfinite(image + gradient.sum(0) + upright.sum(0))
    if valid.sum() < _LEAST_PIXELS:
        return Likeness()
    window = _DETAIL_PX, _DETAIL_PX
    weights = cv2.blur(valid.astype(np.float32), window)

    def details(*layers: np.ndarray) -> np.ndarray:
        """At one contrast everywhere, or the edges of cloud would decide. The layers keep their proportions."""
        centred = [np.where(valid, each - np.median(each[valid]), 0).astype(np.float32) for each in layers]
        kept = np.array([each - cv2.blur(each, window) / np.maximum(weights, 1e-6) for each in centred]) * valid
        energy = np.maximum(cv2.blur(np.sum(kept**2, 0), window), 0)
        kept /= np.sqrt(energy + 0.1 * np.median(energy[valid]) + 1e-30)
        return (kept / (np.linalg.norm(kept) + 1e-30)).astype(np.float32)

    # Slopes look like the values a little to one side, and the mapping favours whichever it was found with. So each
    # is judged at its own best shift.
    seen = np.pad(details(image)[0], _REACH_PX)
    slopes, theirs = details(*upright[:2]), np.pad(details(*gradient), [(0, 0), *[(_REACH_PX,) * 2] * 2])
    # Plain values share their slopes with the image too. Cloud weakens that likeness less, and distortion more.
    by_slopes = sum(cv2.matchTemplate(*pair, cv2.TM_CCORR) for pair in zip(theirs, slopes, strict=True))
    by_values = cv2.matchTemplate(seen, details(heights)[0], cv2.TM_CCORR)
    plain = max(np.square(by_slopes).max(), np.square(by_values).max())
    products = np.array([cv2.matchTemplate(seen, each, cv2.TM_CCORR).ravel() for each in slopes])
    found = np.linalg.lstsq(np.einsum("ars,brs->ab", slopes, slopes), products)[0]
    explained = np.sum(found * products, 0)
    east, north = found[:, explained.argmax()]
    return Likeness(float(explained.max()), float(plain), round(math.degrees(math.atan2(east, north)) % 360, 1))
