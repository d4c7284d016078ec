"""The overlap in three parts: ground that was verified, that was seen to lie elsewhere, and that was not checked."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from fbmreg.fitting.calibration import FARTHEST_PX
from fbmreg.fitting.neighbours import NEIGHBOURS, nearest
from fbmreg.geometry.pixels import Transform
from fbmreg.tiepoints import Status, TiePoints

# How far ground is taken to have gone where it no longer matches: about the side of a fragment. The disturbed pairs
# of `scripts/benchmark pairs` test that.
_UNMATCHED_PX = 15
_REACH_NEIGHBOUR = 10  # the first that lies beyond a fragment's own cluster


class Ground(IntEnum):
    VERIFIED = 0
    MOVED = 1
    UNCHECKED = 2


@dataclass(frozen=True)
class GroundMap:
    """What fitted tie points say of the ground around them. Positions are moving pixels, shaped (2, n)."""

    points: TiePoints
    unexplained: np.ndarray | None = None  # a mask of the fragments that failed together for no visible reason
    pixel_px: float = 1.0  # the coarser image's pixel, in reference pixels

    def classify(self, positions: np.ndarray) -> np.ndarray:
        """A `Ground` for each position: that of the nearest tie point with an answer, if one is near enough."""
        verified, moved = self._distances(positions)
        kinds = np.where(moved < verified, Ground.MOVED, Ground.VERIFIED)
        return np.where(np.minimum(verified, moved) <= self._reach, kinds, Ground.UNCHECKED)

    def areas(self, positions: np.ndarray) -> np.ndarray:
        """For each tie point, the ground that it speaks for: how many of these evenly spread positions lie nearest."""
        if self._reach < 3 * self._pitch:  # the fragments lie side by side, and each speaks for itself
            return (self._verified | self.points.moved).astype(float)
        speaking = np.flatnonzero(self._verified | self.points.moved)
        checked = positions[:, self.classify(positions) != Ground.UNCHECKED]
        owners = speaking[nearest(self.points.moving[:, speaking], checked, 1)[:, 0]]
        return np.bincount(owners, minlength=len(self.points))

    def moved_variances(self, positions: np.ndarray, elsewhere: np.ndarray | float = 0.0) -> np.ndarray:
        """(2, n): the squared displacement of the ground from the mapping, in square reference pixels.

        It is that of the nearest tie point that lies apart, unless a verified one is nearer. Ground that is far from
        both gets `elsewhere`.
        """
        return self._spread(positions, elsewhere, lambda verified: verified, 1)

    def cautious_variances(self, positions: np.ndarray, elsewhere: np.ndarray | float = 0.0) -> np.ndarray:
        """The same for a map. A region's edge may lie anywhere between two tie points, so the map reaches past it."""
        return self._spread(positions, elsewhere, lambda verified: 2 * verified + self._pitch, NEIGHBOURS)

    def _spread(self, positions: np.ndarray, elsewhere: np.ndarray | float, reach: Transform, count: int) -> np.ndarray:
        """The largest of `count` nearest squares, if one is nearer than `reach(distance to verified ground)`."""
        apart = self.points.moved if self.unexplained is None else self.points.moved | self.unexplained
        if not apart.any():
            return np.zeros(positions.shape)
        verified = self._distances(positions)[0]
        ranks = range(1, min(count, apart.sum()) + 1)
        distances, near = cKDTree(self.points.moving[:, apart].T).query(positions.T, ranks)
        squares = self._squares[:, apart][:, near].max(-1)
        return np.where(distances[:, 0] < reach(verified), squares, elsewhere * (verified > self._reach))

    @cached_property
    def _squares(self) -> np.ndarray:
        """(2, n): each tie point's squared displacement, or a guess where it failed for no visible reason."""
        misses = np.hypot(*self.points.residuals)
        # A fragment that just missed saw the mean of still and moved ground. One that found nothing saw neither.
        is_near = (self.points.status == Status.OUTLIER) & (misses < FARTHEST_PX * self.pixel_px)
        guesses = np.where(is_near, 2 * misses, _UNMATCHED_PX * self.pixel_px)
        return np.where(self.points.moved, self.points.residuals**2, guesses**2 / 2)

    def _distances(self, positions: np.ndarray) -> np.ndarray:
        """To the nearest verified and the nearest moved tie point; infinite if there is none."""
        kinds = self._verified, self.points.moved
        return np.array([cKDTree(self.points.moving[:, kind].T).query(positions.T)[0] for kind in kinds])

    @cached_property
    def _neighbours(self) -> np.ndarray:
        return nearest(self.points.moving, self.points.moving, min(_REACH_NEIGHBOUR + 1, len(self.points)))

    @cached_property
    def _verified(self) -> np.ndarray:
        """Among fragments that fail or lie elsewhere, a lone inlier may be a chance match."""
        inliers, moved = (kind[self._neighbours].sum(1) for kind in (self.points.inliers, self.points.moved))
        verified = self.points.inliers & (inliers >= np.maximum(moved / 2, 3))
        return verified if verified.any() else self.points.inliers

    @cached_property
    def _pitch(self) -> float:
        return self._distance_to_neighbour(1)

    @cached_property
    def _reach(self) -> float:
        return self._distance_to_neighbour(-1)

    def _distance_to_neighbour(self, rank: int) -> float:
        return float(np.median(np.hypot(*(self.points.moving - self.points.moving[:, self._neighbours[:, rank]]))))
