"""An image's true resolution, found from its own pixels.

An image that was exported on a finer grid than its sensor's holds fewer samples than pixels. If the pixels were
repeated, they come in runs of one value. If they were interpolated, or the optics are soft, the image is smoother
over a few pixels than any ground is. `scripts/measure_constants.py sampling` shows both measures on real images.
"""

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.geometry.coverage import GOLDEN
from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box

_SIDE, _WINDOWS = 64, 36
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16])
_LEAST_FACTOR = 1.3  # below it, the default blur serves as well
# Second differences grow as the lag to the power 2 where an image is smooth, and to a power under 1.2 on real ground.
_SMOOTH_POWER = 1.3
_SMOOTH_LAG = 0.77  # in samples: the lag at which an interpolated image has that power
_LONGEST_RUN = 16
_CLEAR_STEP = 3  # times the smallest step; over smaller ones, rounding alone makes runs
_MOST_ODD_RUNS = 0.002  # the share of runs that may be of another length, in an image that was repeated evenly
_LEAST_SAMPLES = 80**2  # that must be left to match


@dataclass(frozen=True)
class Sampling:
    """How far apart an image's independent samples lie.

    Attributes:
        pixels: The side of one sample, in the image's pixels. It is 1 for an image at its sensor's resolution.
        is_repeated: Whether each sample was copied into several pixels, and not interpolated between them.
    """

    pixels: float = 1.0
    is_repeated: bool = False

    @property
    def is_uneven(self) -> bool:
        """Whether some samples were repeated more often than others, as after a reprojection by nearest neighbour."""
        return self.is_repeated and self.pixels != round(self.pixels)


OWN_PIXELS = Sampling()
Samplings = tuple[Sampling, Sampling]  # of the reference and of the moving image


def coarser_sample_px(samplings: Samplings, moving_px: float) -> float:
    """The side of the coarser image's samples in reference pixels, given that of a moving pixel."""
    return max(samplings[0].pixels, samplings[1].pixels * moving_px)


def find_sampling(image: Image, part: Box) -> Sampling:
    """Measure an image's true resolution in windows spread over a part of it.

    Args:
        image: One band, with NaN for missing pixels.
        part: Where to look, usually the overlap with the other image.

    Returns:
        The sampling. An image that gives no clear sign of another is taken to be at its own resolution.
    """
    windows = _textured_windows(image, part.within(image.box))
    if not len(windows):
        return Sampling()
    most = math.sqrt(part.area / _LEAST_SAMPLES)
    repeats = max(_mean_run(windows), _mean_run(windows.swapaxes(1, 2)))
    is_repeated = repeats >= _LEAST_FACTOR
    pixels = min(repeats if is_repeated else smooth_lag(windows) / _SMOOTH_LAG, most)
    return Sampling(round(pixels, 2), is_repeated) if pixels >= _LEAST_FACTOR else Sampling()


def _textured_windows(image: Image, part: Box) -> np.ndarray:
    """The half of the mostly valid windows with the most of the finest detail. Water has none, and cloud is soft."""
    if min(part.shape) < _SIDE:
        return np.empty((0, _SIDE, _SIDE))
    steps = np.arange(_WINDOWS) + 0.5
    room = np.array(part.shape[::-1])[:, None] - _SIDE
    corners = (part.corner[:, None] + room * np.array([steps * GOLDEN % 1, steps / _WINDOWS])).astype(int)
    windows = np.array([image.read(Box(x, y, x + _SIDE, y + _SIDE)) for x, y in corners.T.tolist()])
    windows = windows[np.isfinite(windows).mean((1, 2)) > 0.5]
    texture = _second_differences(windows, 1)
    return windows[(texture > 0) & (texture >= np.median(texture))] if len(windows) else windows


def _second_differences(windows: np.ndarray, lag: int) -> np.ndarray:
    """Their typical size in each window, along both axes.

    It is a geometric mean, in which each pixel has the same say. In a plain mean, the soft and bright rims of a few
    clouds would outweigh all the sharp ground between them.
    """
    lines = np.concatenate([windows, windows.swapaxes(1, 2)], 1)
    sizes = np.abs(lines[..., 2 * lag :] - 2 * lines[..., lag:-lag] + lines[..., : -2 * lag])
    # Equal pixels would count without limit, so each size takes in those beside it.
    sizes = sizes[:, :-3:4] + sizes[:, 1:-2:4] + sizes[:, 2:-1:4] + sizes[:, 3::4]
    counted = sizes > 0
    logs = np.log(sizes, where=counted, out=np.zeros_like(sizes)).sum((1, 2), float)
    return np.exp(logs / np.maximum(counted.sum((1, 2)), 1)) * counted.any((1, 2))


def smooth_lag(windows: np.ndarray) -> float:
    """The lag, in pixels, up to which the windows are smoother than ground; zero if there is none."""
    sizes = {lag: _second_differences(windows, lag) + 1e-30 for lag in _LAGS.tolist()}
    lags = [lag for lag in sizes if 2 * lag in sizes]
    powers = np.array([np.median(np.log2(sizes[2 * lag] / sizes[lag])) for lag in lags])
    smooth = np.flatnonzero(powers > _SMOOTH_POWER)
    if not smooth.size or (last := smooth[-1]) == len(lags) - 1:  # smooth at every lag, as a hill is
        return 0.0
    return float(np.interp(_SMOOTH_POWER, powers[[last + 1, last]], [lags[last + 1], lags[last]]))


def _mean_run(windows: np.ndarray) -> float:
    """The mean length, along rows, of the runs of one value that have a clear step at both ends."""
    steps = np.abs(np.diff(windows, append=np.nan)).ravel()
    ends = np.flatnonzero(steps != 0)  # NaN ends a run too, and is no clear step
    clear = steps[ends] >= _CLEAR_STEP * np.fmin.reduce(steps[ends])
    lengths = np.diff(ends)[clear[1:] & clear[:-1]]
    lengths = lengths[lengths <= _LONGEST_RUN]
    if lengths.size <= _SIDE:
        return 1.0
    # Two samples that happen to be equal make a run twice as long.
    whole = round(lengths.mean())
    return whole if whole > 1 and np.mean(lengths % whole > 0) < _MOST_ODD_RUNS else float(lengths.mean())
