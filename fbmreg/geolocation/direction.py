"""The direction of the satellite's track, from the stripes in a product's error.

The spectrum of a profile lies on one line through the origin, so every sample of a whole scene counts at once. That
finds a single step, or a jitter far under the noise. Unlike `datum.stripes.find_track`, it needs ground that is still.
"""

import math

import cv2
import numpy as np
from scipy import fft

from fbmreg.datum.stripes import track_axes
from fbmreg.geometry.transforms import Polynomial

_LEAST_SAMPLES = 100
_MOST_CELLS = 1000  # a side
_PADDING = 1.5
_EVIDENT = 6  # standard deviations of a direction's power. It only saves work: each pattern must prove itself
_TONE = 4  # times the usual power at one frequency, which counts as one of those
_THINNING = 16  # of what only gives a trend or a median
_HALVINGS = 5  # of the last step in the angle


def track_angles(
    points: np.ndarray, errors: np.ndarray, weights: np.ndarray, side_px: float, angles: tuple[float, float]
) -> list[float]:
    """The angles, as in a `Track`, that suit a long wave and a sharp step best. None if no direction stands out.

    Args:
        points: (2, n) pixels of the product.
        errors: (2, n).
        weights: (2, n).
        side_px: That of the ground which one point stands for.
        angles: The range of the track's angle.
    """
    if points.shape[1] < _LEAST_SAMPLES:
        return []
    some = slice(None, None, _THINNING if points.shape[1] > _THINNING * _LEAST_SAMPLES else 1)
    values = (errors - Polynomial.through(points[:, some], errors[:, some], 1)(points)) * weights
    points = points - points.min(1, keepdims=True)
    points = points / max(side_px, points.max() / _MOST_CELLS)
    tried, scores = _by_direction(points, values, angles[0])
    best = int(np.argmax(np.where(tried <= angles[1], scores, -np.inf)))
    if scores[best] - np.quantile(scores, 1 / 4) <= _EVIDENT:
        return []
    # The spectrum places a long wave only roughly, as it weighs all frequencies alike.
    angle, step = float(tried[best]), 8 * float(tried[1] - tried[0])
    held = _in_profiles(points, values, weights, angle)
    for _ in range(_HALVINGS):
        held, angle = max(
            (held, angle),
            *((_in_profiles(points, values, weights, each), each) for each in (angle - step, angle + step)),
        )
        step /= 2
    return [angle, float(tried[best])]


def _by_direction(points: np.ndarray, values: np.ndarray, first: float) -> tuple[np.ndarray, np.ndarray]:
    """Angles over a quarter of a turn, and the power on each one's two lines, in standard deviations of noise."""
    cols, rows = np.rint(points).astype(np.intp)
    height, width = rows.max() + 1, cols.max() + 1
    taper = np.outer(*(np.minimum(3 * np.hanning(side + 2)[1:-1], 1) for side in (height, width)))
    shape = [fft.next_fast_len(math.ceil(_PADDING * side), True) for side in (height, width)]
    power = np.zeros((shape[0], shape[1] // 2 + 1), np.float32)
    for each in values:
        cells = np.bincount(rows * width + cols, each, height * width).reshape(height, width)
        power += np.abs(fft.rfft2((cells * taper).astype(np.float32), shape)) ** 2
    longest = int(max(height, width, 8))
    quarter = np.linspace(0, math.pi / 2, longest, endpoint=False)
    turns = first + np.concatenate([quarter, quarter + math.pi / 2])
    across, down = np.array([np.cos(turns), np.sin(turns)]) * np.where(np.cos(turns) < 0, -1, 1)
    frequencies = np.arange(2, longest // 2, dtype=np.float32)[:, None] / longest
    nodes = (frequencies * each.astype(np.float32) for each in (across * shape[1], down * shape[0]))
    polar = np.asarray(
        cv2.remap(power, next(nodes), next(nodes), cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP), np.float32
    )
    polar /= np.median(polar[:, :: 1 + longest // 50], 1, keepdims=True) + np.float32(1e-30)
    spread, tones = polar.sum(0).reshape(2, -1).sum(0), polar.max(0).reshape(2, -1).max(0)
    return first + quarter, spread / math.sqrt(2 * len(polar)) + tones / _TONE


def _in_profiles(points: np.ndarray, values: np.ndarray, weights: np.ndarray, angle: float) -> float:
    """The weighted sum of squares that the means of the lines hold. `values` have their weights already."""
    held = 0.0
    for distances in track_axes(points, angle):
        lines = (distances - distances.min()).astype(np.intp)
        for own, own_weights in zip(values, weights, strict=True):
            held += np.sum(np.bincount(lines, own) ** 2 / (np.bincount(lines, own_weights) + 1e-30))
    return held
