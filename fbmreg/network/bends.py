"""What a link's bend means beyond the ground that it matched."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import Polynomial


def bend_variance(mapping: Mapping, points: np.ndarray) -> float:
    """The mean square of what neither the headers, an affine nor a homography can do, at source pixels (2, n)."""
    source = (mapping.level.forward if mapping.correction.model == "homography" else mapping.placement)(points)
    target = mapping.forward(points)
    return float(np.mean(np.sum((target - Polynomial.through(source, target, 1)(source)) ** 2, 0)))


@dataclass(frozen=True)
class Bend:
    """One of a link's two images is bent, and is likely to be so beyond their overlap too.

    Over the overlap, a part of the bend about as large as the rest passes for a rotation or a stretch. Farther out that
    is an error, which grows with the lever arm. Lengths are in pixels of the fixed image.

    Attributes:
        points: (2, n), spread over the matched ground.
        followed: The mean square there of the bend that the link follows.
        unfollowed: That of the bend which it leaves.
    """

    points: np.ndarray
    followed: float
    unfollowed: float

    def variances(self, positions: np.ndarray) -> np.ndarray:
        """The mean squared error that it adds at positions (2, n). That is zero on the matched ground."""
        beyond = np.maximum(self._leverages(positions) - self._leverages(self.points).max(), 0)
        return (self.followed + self.unfollowed) * beyond / 3  # an affine has three terms on each axis

    def _leverages(self, positions: np.ndarray) -> np.ndarray:
        offsets = positions - self.points.mean(1, keepdims=True)
        return np.sum(offsets * np.linalg.solve(np.cov(self.points) + np.eye(2), offsets), 0)
