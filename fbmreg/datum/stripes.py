"""The satellite's stripes in a field of displacement, estimated from still ground.

Jitter is a function of the distance along the track, and the offset of each detector module one of the distance across
it (Provost and others, 2022). So the stripes are the sum of two profiles, which lie at right angles.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from fbmreg.datum.layers import LEAST_TOLERANCE_PX
from fbmreg.fitting.calibration import MEDIAN_Q, STUDENT_DEGREES
from fbmreg.fitting.neighbours import nearest
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.metres import east_and_north
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import monomials

# Lengths are in pixels of the coarser image.
_LINE_PX = 4  # the width of one value of a profile
PIECE_PX = 48  # beyond which the tracker's own errors are independent
_FIRST_LENGTH_PX = 320  # of the lines that are tried in every direction; longer ones would need finer steps
_CORRELATION_PX = 48  # over which a profile is carried across lines that have no still ground
_LEAST_POINTS = 400
_EVIDENT = 8  # standard errors; neighbouring lines share their errors, so chance reaches about 5
_PLAIN_PX, _PLAIN_SHARE = 0.05, 1 / 3  # the RMS of stripes that are plain to see, and their share of the variance
_POLISHES, _FITS = 5, 6
_SMOOTHED, _MARGIN = 9, 25  # neighbours
# A sun-synchronous orbit runs within 30° of north up to this latitude, and in any direction beyond it.
_WIDEST_DEG, _POLAR_DEG = 35, 68


class Track(NamedTuple):
    """The direction of the stripes.

    Attributes:
        angle: Of the satellite's track, in radians clockwise from the columns.
        variances: Of the jitter and of the modules' offsets, on each axis, in square reference pixels.
        is_plain: Whether they are plain to see.
    """

    angle: float
    variances: tuple[float, float]
    is_plain: bool

    @property
    def rms_px(self) -> float:
        return math.sqrt(2 * sum(self.variances))

    @property
    def reach_px(self) -> float:
        """How far they may displace still ground."""
        return 3 * self.rms_px


class _Profile(NamedTuple):
    distances: np.ndarray
    shifts: np.ndarray  # (2, lines)
    variances: np.ndarray  # (lines,)


@dataclass(frozen=True)
class Stripes:
    """What the stripes add to a displacement. Lengths are in reference pixels.

    Attributes:
        track: Their direction.
        profiles: Along it and across it.
        is_still: (n,): which of the points they were fitted to.
        scale: How far the squared residuals of those exceed their stated variances.
    """

    track: Track
    profiles: tuple[_Profile, ...]
    is_still: np.ndarray
    scale: float

    def at(self, points: np.ndarray, moved: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Their displacement at points (2, ...), and the variance of its error on each axis, shaped (...).

        Ground that has `moved` lies on other lines in the second image, and nothing tells whose stripes these are.
        """
        (first, variances), (second, others) = self._at(points), self._at(points + np.nan_to_num(moved))
        return (first + second) / 2, (variances + others) / 2 + np.mean((second - first) ** 2, 0) / 4

    def _at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = zip(self.profiles, track_axes(points, self.track.angle), strict=True)
        summed = np.sum(
            [[np.interp(at, each.distances, row) for row in (*each.shifts, each.variances)] for each, at in parts], 0
        )
        return summed[:2], summed[2]


def likely_angles(reference: Grid, region: Box) -> tuple[float, float]:
    """The range of the track's angle. Motion that lies in other directions cannot then be taken for stripes."""
    lon_lat = reference.to_lon_lat(region.middle)
    if lon_lat is None or reference.transform is None:  # a raw image's columns run along the track
        return -math.radians(_WIDEST_DEG), math.radians(_WIDEST_DEG)
    across, down = np.linalg.solve(east_and_north(reference, region, region.middle, is_true_north=True), [0, 1])
    widest = math.radians(_WIDEST_DEG if abs(lon_lat[1]) < _POLAR_DEG else 45)  # the two profiles can swap their parts
    return math.atan2(across, -down) - widest, math.atan2(across, -down) + widest


def find_track(
    points: np.ndarray, displacements: np.ndarray, pixel_px: float, angles: tuple[float, float]
) -> Track | None:
    """The direction in which ground that lies far apart on one line moves most alike. None if there is no such.

    Args:
        points: (2, n) reference pixels, of ground that is about still.
        displacements: (2, n).
        pixel_px: The side of the coarser image's pixel.
        angles: The range of the track's angle.
    """
    if points.shape[1] < _LEAST_POINTS:
        return None
    points = (points - points.mean(1, keepdims=True)) / pixel_px
    values = displacements - _affine(points, displacements, np.ones(points.shape[1]))
    values *= np.minimum(np.quantile(np.hypot(*values), 0.9) / (np.hypot(*values) + 1e-12), 1)
    length = _FIRST_LENGTH_PX
    step = 2 * _LINE_PX / length

    def likeness(angle: float) -> np.ndarray:
        along, across = track_axes(points, angle)
        return np.array([_on_lines(along, across, values, length), _on_lines(across, along, values, length)])

    tried = angles[0] + np.arange(0, math.pi / 2, step)
    found = np.array([likeness(angle) for angle in tried])
    best = int(np.argmax(np.where(tried <= angles[1], found[..., 0].sum(1), -np.inf)))
    usual = max(float(np.median(found[..., 0])), 0)  # what patches of motion give in every direction
    if not (found[best, :, 0] - usual > _EVIDENT * found[best, :, 1]).any():
        return None
    angle = float(tried[best])
    while length < 4 * np.ptp(points):
        length *= 4
        step /= 4
        angle = max(angle + step * np.arange(-6, 7), key=lambda each: likeness(each)[:, 0].sum())
    variances = np.maximum(likeness(angle)[:, 0], 0)
    excess = variances.sum() - 2 * usual
    is_plain = excess > max((_PLAIN_PX * pixel_px) ** 2 / 2, _PLAIN_SHARE * np.mean(values**2))
    return Track(float(angle), (float(variances[0]), float(variances[1])), bool(is_plain))


def fit_stripes(
    points: np.ndarray,
    displacements: np.ndarray,
    variances: np.ndarray,
    is_near: np.ndarray,
    track: Track,
    pixel_px: float,
) -> Stripes:
    """Fit both profiles robustly. Ground that they and an affine do not explain has moved, and is left out.

    Args:
        points: (2, n) reference pixels, spread evenly over the ground that may be still.
        displacements: (2, n).
        variances: (n,): of those, on each axis.
        is_near: (n,): the points to start from. Others join as the profiles come to explain them.
        track: The stripes' direction and strength.
        pixel_px: The side of the coarser image's pixel.
    """
    width = _LINE_PX * pixel_px
    axes = track_axes(points, track.angle)
    spare = 4 * _CORRELATION_PX * pixel_px  # in which a profile fades, beyond the last still ground
    distances = [np.arange(each.min() - spare, each.max() + spare, width) for each in axes]
    lines = [np.rint((each - own[0]) / width).astype(int) for each, own in zip(axes, distances, strict=True)]
    near = nearest(points, points, _MARGIN)
    # Points on one line that lie close together are one witness.
    area = math.pi * np.median(np.sum((points - points[:, near[:, -1]]) ** 2, 0)) / _MARGIN
    worth = min(area / (width * PIECE_PX * pixel_px), 1)
    parts, residuals = _polished(points, displacements, lines, is_near)
    priors = np.maximum(track.variances, parts[..., is_near].var(-1).mean(1))
    for _ in range(_FITS):
        squares = np.sum(residuals**2, 0) / variances
        scale = max(np.median(squares[is_near]) / MEDIAN_Q, 1e-3)
        misses = np.hypot(*np.median(residuals[:, near[:, :_SMOOTHED]], -1))
        has_moved = misses > max(3.5 * math.sqrt(scale * np.median(variances)), LEAST_TOLERANCE_PX * pixel_px)
        is_near = is_left if (is_left := has_moved[near].mean(1) < 0.1).any() else is_near
        weights = is_near * (STUDENT_DEGREES + 2) / (STUDENT_DEGREES * scale + squares) / variances
        residuals = residuals - _affine(points, residuals, weights)
        shifts = []
        for k in range(2):
            residuals = residuals + parts[k]
            sums = [np.bincount(lines[k], worth * weights * each, len(distances[k])) for each in (1, *residuals)]
            shifts.append((_precision(sums[0], priors[k]), np.transpose(sums[1:])))
            parts[k] = solveh_banded(*shifts[k])[lines[k]].T
            residuals = residuals - parts[k]
    systems = zip(distances, shifts, strict=True)
    profiles = tuple(_Profile(at, solveh_banded(*each).T, _variances(each[0])) for at, each in systems)
    return Stripes(track, profiles, is_near, scale)


def _polished(
    points: np.ndarray, displacements: np.ndarray, lines: list[np.ndarray], is_near: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each profile's part (2, 2, n) and what is left (2, n), by Tukey's median polish: most of a line decides it."""
    from scipy import ndimage  # most runs need none of it

    parts = np.zeros((2, *points.shape))
    residuals = displacements.copy()
    for _ in range(_POLISHES):
        lengths = np.hypot(*residuals)
        residuals -= _affine(points, residuals, is_near / (lengths + np.median(lengths[is_near]) + 1e-9))
        for part, own in zip(parts, lines, strict=True):
            held = np.unique(own[is_near])
            medians = [np.interp(own, held, ndimage.median(each[is_near], own[is_near], held)) for each in residuals]
            part += medians
            residuals -= medians
    return parts, residuals


def track_axes(points: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The distances of points (2, ...) along a track of this angle, and across it."""
    sin, cos = math.sin(angle), math.cos(angle)
    return points[1] * cos - points[0] * sin, points[0] * cos + points[1] * sin


def _affine(points: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    terms = monomials(points - points.mean(1, keepdims=True), 1)
    return np.linalg.lstsq(terms * weights @ terms.T, terms * weights @ values.T)[0].T @ terms


def _on_lines(across: np.ndarray, along: np.ndarray, values: np.ndarray, length: float) -> tuple[float, float]:
    """The covariance of points on different pieces of one line of this length, and its standard error."""
    pieces = min(round(length / PIECE_PX), int(np.ptp(along) // PIECE_PX) + 1)
    cols, rows = (np.floor((each - each.min()) / side) for each, side in ((along, PIECE_PX), (across, _LINE_PX)))
    width = (int(cols.max()) // pieces + 1) * pieces
    cells = (rows * width + cols).astype(np.intp)
    is_held = np.zeros(cells.max() + 1, bool)  # most cells of a large scene hold no point
    is_held[cells] = True
    held = np.flatnonzero(is_held)
    numbers = np.empty(len(is_held), np.intp)
    numbers[held] = np.arange(len(held))
    members, lines = numbers[cells], held // pieces

    def between_pieces(sums: np.ndarray) -> float:
        return float(sum(np.sum(np.bincount(lines, each) ** 2) for each in sums) - np.sum(sums**2))

    sums = np.array([np.bincount(members, each) for each in values])
    pairs = 2 * max(between_pieces(np.bincount(members)[None].astype(float)), 1)
    return between_pieces(sums) / pairs, math.sqrt(2 * max(between_pieces(sums**2), 0)) / pairs


def _precision(weights: np.ndarray, variance: float) -> np.ndarray:
    """Of a profile's values, as the two bands of a matrix: their data's, and that of a Markov process."""
    kept = math.exp(-_LINE_PX / _CORRELATION_PX)
    step = (variance + 1e-12) * (1 - kept**2)
    diagonal = weights + (1 + kept**2) / step
    diagonal[[0, -1]] -= kept**2 / step
    return np.array([np.full(len(weights), -kept / step), diagonal])


def _variances(precision: np.ndarray) -> np.ndarray:
    """The diagonal of its inverse, from the pivots of an elimination each way."""
    beside, diagonal = precision[0, 0], precision[1]
    pivots = np.array([diagonal, diagonal[::-1]])
    for line in range(1, len(diagonal)):
        pivots[:, line] -= beside**2 / pivots[:, line - 1]
    return 1 / (pivots[0] + pivots[1, ::-1] - diagonal)
