"""The overlap in three parts: ground that was verified, that was seen to lie elsewhere, and that was not checked."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from fbmreg.fitting.calibration import FARTHEST_PX
from fbmreg.fitting.neighbours import NEIGHBOURS, connected, nearest
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.tiepoints import Status, TiePoints

# How far ground is taken to have gone where it no longer matches: about the side of a fragment. The disturbed pairs
# of `scripts/benchmark pairs` test that.
_UNMATCHED_PX = 15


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

    def is_contradicting(self, positions: np.ndarray) -> np.ndarray:
        """Whether the nearest fragment to each position shows clear ground that matches nowhere."""
        if self.unexplained is None or not self.unexplained.any():
            return np.zeros(positions.shape[1], bool)
        return self.unexplained[nearest(self.points.moving, positions, 1)[:, 0]] & self.is_near_a_fragment(positions)

    def is_near_a_fragment(self, positions: np.ndarray) -> np.ndarray:
        """Whether one was tried about as near to each position as the fragments lie to each other."""
        reach = self._pitch if self._are_side_by_side else self._reach
        return cKDTree(self.points.moving.T).query(positions.T)[0] < reach

    def areas(self) -> np.ndarray:
        """For each tie point, the share of the matched ground that it speaks for."""
        speaks = self._verified | self.points.moved
        areas = speaks.astype(float)
        if not self._are_side_by_side:  # then they may be denser in places
            positions = Box.around(self.points.moving).lattice(100).reshape(2, -1)
            checked = positions[:, self.classify(positions) != Ground.UNCHECKED]
            owners = np.flatnonzero(speaks)[nearest(self.points.moving[:, speaks], checked, 1)[:, 0]]
            areas = np.bincount(owners, minlength=len(self.points)).astype(float)
        return areas / max(areas.sum(), 1)

    def moved_variances(self, positions: np.ndarray, elsewhere: np.ndarray | float = 0.0) -> np.ndarray:
        """(2, n): the squared displacement of the ground from the mapping, in square reference pixels.

        It is that of the nearest tie point that lies apart, unless a verified one is nearer. Ground that is far from
        both gets `elsewhere`.
        """
        return self._spread(positions, elsewhere, lambda verified: verified, 1)

    def cautious_variances(self, positions: np.ndarray, elsewhere: np.ndarray | float = 0.0) -> np.ndarray:
        """The same for a map. A region's edge may lie anywhere between two tie points, so the map reaches past it."""
        spread = self._spread(positions, elsewhere, lambda verified: 2 * verified + self._pitch, NEIGHBOURS)
        if self._apart.any():
            is_margin = self._joined[nearest(self.points.moving, positions, 1)[:, 0]] & self.is_near_a_fragment(
                positions
            )
            spread[:, is_margin] = self._spread(positions[:, is_margin], 0, lambda _: np.array(np.inf), NEIGHBOURS)
        return spread

    @cached_property
    def _joined(self) -> np.ndarray:
        """The fragments that fail in one piece with ground that lies apart, and so may be its sheared margin."""
        own = np.flatnonzero(~self.points.inliers & (self.points.status != Status.NO_TEXTURE))
        pairs = cKDTree(self.points.moving[:, own].T).query_pairs(4 / 3 * self._pitch, output_type="ndarray")
        labels = connected(own[pairs[:, 0]], own[pairs[:, 1]], len(self.points))
        return np.isin(labels, labels[self._apart])

    def _spread(self, positions: np.ndarray, elsewhere: np.ndarray | float, reach: Transform, count: int) -> np.ndarray:
        """The largest of `count` nearest squares, if one is nearer than `reach(distance to verified ground)`."""
        apart = self._apart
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
        """To the nearest verified and the nearest that lies apart; infinite if there is none."""
        kinds = self._verified, self._apart
        return np.array([cKDTree(self.points.moving[:, kind].T).query(positions.T)[0] for kind in kinds])

    @property
    def _apart(self) -> np.ndarray:
        return self.points.moved if self.unexplained is None else self.points.moved | self.unexplained

    @cached_property
    def _neighbours(self) -> np.ndarray:
        """Each fragment itself, and its neighbours up to the second that lies beyond its own cluster."""
        return nearest(self.points.moving, self.points.moving, min(NEIGHBOURS + 3, len(self.points)))

    @cached_property
    def _verified(self) -> np.ndarray:
        """Among fragments that fail or lie elsewhere, a lone inlier may be a chance match."""
        inliers, moved = (kind[self._neighbours].sum(1) for kind in (self.points.inliers, self.points.moved))
        verified = self.points.inliers & (inliers >= np.maximum(moved / 2, 3))
        return verified if verified.any() else self.points.inliers

    @property
    def _are_side_by_side(self) -> bool:
        return self._reach < 3 * self._pitch

    @cached_property
    def _pitch(self) -> float:
        return self._distance_to_neighbour(1)

    @cached_property
    def _reach(self) -> float:
        return self._distance_to_neighbour(-1)

    def _distance_to_neighbour(self, rank: int) -> float:
        return float(np.median(np.hypot(*(self.points.moving - self.points.moving[:, self._neighbours[:, rank]]))))
