"""A field's profiles along the satellite's track and across it: its mean on each line, with that mean's error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fbmreg.datum.stripes import PIECE_PX, track_axes

_MOST_LINES = 800
_LEAST_PIECES = 6  # of a long line. Patches that are larger than a piece would pass for stripes
_LEAST_WEIGHT = 1 / 8  # of a line, as a share of the usual
_MOST_PASSES = 30
_SETTLED = 0.002  # the share of a profile that a last pass changes


@dataclass(frozen=True)
class Profile:
    """One value for each line that has ground, in the order of their distances.

    Attributes:
        distances: (lines,), in the product's pixels.
        values: (2, lines).
        variances: (2, lines): of those, from how far the pieces of one line differ.
    """

    distances: np.ndarray
    values: np.ndarray
    variances: np.ndarray

    def at(self, distances: np.ndarray) -> np.ndarray:
        """(2, n): the values between the lines, and zero well beyond them."""
        reach = np.median(np.diff(self.distances)) * 4
        ends = np.concatenate([[self.distances[0] - reach], self.distances, [self.distances[-1] + reach]])
        return np.array([np.interp(distances, ends, each) for each in np.pad(self.values, ((0, 0), (1, 1)))])

    def mean_squares(self) -> tuple[np.ndarray, np.ndarray]:
        """On each axis (2,), the mean square that is real, and that which the noise adds."""
        weights = 1 / (self.variances + np.median(self.variances, 1, keepdims=True))
        noise = np.average(self.variances, 1, weights)
        return np.maximum(np.average(self.values**2, 1, weights) - noise, 0), noise

    def without_noise(self) -> Profile:
        """Shrunk so that each value's expected square is that of its real part."""
        real = self.mean_squares()[0][:, None]
        return replace(self, values=self.values * np.sqrt(real / (real + self.variances)))

    def flat(self) -> Profile:
        return replace(self, values=np.zeros_like(self.values))

    def turned(self, matrix: np.ndarray) -> Profile:
        """In other axes, such as east and north, which a matrix (2, 2) leads to."""
        return replace(self, values=matrix @ self.values, variances=matrix**2 @ self.variances)


@dataclass(frozen=True)
class Profiles:
    """A field as its mean and two profiles, which add up. `angle` is the track's, as in a `Track`."""

    angle: float
    mean: np.ndarray
    along: Profile
    across: Profile

    @classmethod
    def of(
        cls, points: np.ndarray, values: np.ndarray, weights: np.ndarray, angle: float, side_px: float, pixel_px: float
    ) -> Profiles | None:
        """Fit the two in turn, so that neither shows in the other where the ground has gaps or slanted edges.

        Args:
            points: (2, n) pixels of the product.
            values: (2, n).
            weights: (2, n).
            angle: Of the track.
            side_px: That of the ground which one point stands for, in the product's pixels.
            pixel_px: That of the coarser image's pixel, in the same.

        Returns:
            None if the points lie on too few lines, or on lines too short to show their noise.
        """
        if not points.size:
            return None
        axes = track_axes(points, angle)
        lines = [_numbered(each, max(side_px, np.ptp(each) / _MOST_LINES)) for each in axes]
        totals = [_sums(own, weights) + 1e-30 for own in lines]
        mean = np.average(values, 1, weights)
        left = values - mean[:, None]
        means = [np.zeros_like(each) for each in totals]
        for _ in range(_MOST_PASSES):
            for own, total, profile in zip(lines, totals, means, strict=True):
                change = _sums(own, weights * left) / total
                profile += change
                left -= change.take(own, 1)
            if np.sum(total * change**2) <= _SETTLED**2 * sum(
                np.sum(a * b**2) for a, b in zip(totals, means, strict=True)
            ):
                break
        profiles = []
        for distances, others, own, total, profile in zip(axes, axes[::-1], lines, totals, means, strict=True):
            pieces = _numbered(others, max(PIECE_PX * pixel_px, np.ptp(others) / _LEAST_PIECES + 1e-6))
            variances = _unit_variances(own, pieces, left, weights) / total
            counts = np.bincount(own)
            is_held = (total > _LEAST_WEIGHT * np.median(total[:, counts > 0], 1, keepdims=True)).all(0)
            middles = np.bincount(own, distances)[is_held] / counts[is_held]
            profiles.append(Profile(middles, profile[:, is_held], variances[:, is_held]))
        are_sound = all(len(each.distances) > 2 and np.isfinite(each.variances).all() for each in profiles)
        return cls(angle, mean, *profiles) if are_sound else None

    def at(self, points: np.ndarray) -> np.ndarray:
        """(2, n): the sum of all three, at pixels (2, n) of the product."""
        along, across = track_axes(points, self.angle)
        return self.mean[:, None] + self.along.at(along) + self.across.at(across)


def _numbered(distances: np.ndarray, width: float) -> np.ndarray:
    return ((distances - distances.min()) / width + 1 / 2).astype(np.intp)


def _sums(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(labels, each) for each in values])


def _unit_variances(lines: np.ndarray, pieces: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(2, 1): the variance of a line of unit weight. Neighbours share errors, so only whole pieces are compared."""
    labels = lines * (pieces.max() + 1) + pieces
    totals, sums = _sums(labels, weights), _sums(labels, weights * residuals)
    freedom = np.count_nonzero(totals[0]) - np.count_nonzero(np.bincount(lines))
    if freedom < 1:  # each line is one piece, and nothing shows how much of it is noise
        return np.full((2, 1), math.inf)
    return np.sum(sums**2 / (totals + 1e-30), 1, keepdims=True) / freedom + 1e-30
