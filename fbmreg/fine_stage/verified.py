"""Ground that was found in the other image. It is no cloud of this one's, so its bands can be compared there."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial import cKDTree

from fbmreg.geometry.coverage import GOLDEN
from fbmreg.geometry.pixels import Transform
from fbmreg.tiepoints import TiePoints

PART_PX = 256  # the side of a part of an image, which is about what a file decodes at once
_MOST_PARTS = 48
_AROUND = 9  # a fragment and its neighbours
_FEWEST, _ENOUGH = 20, 75  # fragments
_BRIGHTER = 4.0  # standard deviations of the change of those that matched
_SAME = 0.9  # the correlation of a cloud with itself, in another band or a moment later
_CLOUDY = 0.1  # the share of the fragments that fail
_OVERLAP = 500  # positions
_MOST_ACROSS = 8  # positions that are taken across one fragment


@dataclass(frozen=True)
class VerifiedGround:
    """Squares of an image.

    Attributes:
        middles: (2, n), in its pixels.
        side_px: Of each square.
        overlap: (2, m) pixels that are spread over all that the two images share, verified or not.
        may_be_cloud: Whether the other image may be of the same moment, and so have verified cloud too.
        failed_share: Of the fragments that were tried.
        cloud_drifts: Whether cloud beside it was seen to drift from band to band.
    """

    middles: np.ndarray
    side_px: float
    overlap: np.ndarray
    may_be_cloud: bool = False
    failed_share: float = 0.0
    cloud_drifts: bool = False

    @classmethod
    def of(cls, fragments: TiePoints, side_px: float, may_share_cloud: bool) -> VerifiedGround:
        """From the moving image's fragments, of which some must be inliers, and whether the dates allow shared cloud.

        A fragment at the edge of a cloud may match by its clear part. Between two unlike bands, the least trace of
        cloud would then be all that matches. So none is kept that lies beside one which has become much brighter. Of
        the rest, the half with the fewest failures around them is kept, unless that is too few to span the image.
        """
        middles, has_matched = fragments.moving, fragments.inliers
        near = cKDTree(middles.T).query(middles.T, range(1, min(_AROUND, len(has_matched)) + 1))[1]
        brightening = np.nan_to_num(_brightening(fragments))[near].max(1)
        is_clear = has_matched & (brightening <= max(_BRIGHTER, np.sort(brightening[has_matched])[:_FEWEST][-1]))
        matched_around = has_matched[near].mean(1)
        ranked = np.sort(matched_around[is_clear])[::-1]
        clear = middles[:, is_clear & (matched_around >= ranked[: max(len(ranked) // 2, _ENOUGH)][-1])]
        parts = np.unique(clear // PART_PX, axis=1, return_inverse=True)[1]
        is_kept = np.isin(parts, _evenly(parts.max() + 1)[:_MOST_PARTS])
        is_same = np.mean(np.abs(fragments.correlation[has_matched]) > _SAME) > 1 / 4
        overlap = middles[:, _evenly(len(has_matched))[:_OVERLAP]]
        return cls(clear[:, is_kept], side_px, overlap, may_share_cloud and bool(is_same), 1 - has_matched.mean())

    def carried(self, transform: Transform, scale: float = 1) -> VerifiedGround:
        """In the pixels of another grid, of which `scale` make one of its own."""
        middles, overlap = transform(self.middles), transform(self.overlap)
        return replace(self, middles=middles, side_px=self.side_px * scale, overlap=overlap)

    def holds(self, positions: np.ndarray) -> np.ndarray:
        """Whether each of some pixels (2, n) lies in one of its squares."""
        reach = self.side_px / 2 + 1
        return np.asarray(cKDTree(self.middles.T).query(positions.T, p=np.inf, distance_upper_bound=reach)[0] < reach)

    @property
    def is_cloudy(self) -> bool:
        """Whether so many fragments failed that cloud may lie right beside it."""
        return self.failed_share > _CLOUDY

    def hidden(self, pixels: np.ndarray) -> np.ndarray:
        """Which of some pixels (2, rows, cols) a window must leave out, as they may show cloud."""
        if not self.is_cloudy:
            return np.zeros(pixels.shape[1:], bool)
        return ~self.holds(pixels.reshape(2, -1)).reshape(pixels.shape[1:])

    def between(self, left: float, right: float) -> VerifiedGround:
        """The part that lies wholly between two columns."""
        cols, reach = self.middles[0], self.side_px / 2
        is_inside, is_shared = (cols - reach >= left) & (cols + reach <= right), left <= self.overlap[0]
        is_shared &= self.overlap[0] < right
        return replace(self, middles=self.middles[:, is_inside], overlap=self.overlap[:, is_shared])

    def spread(self, side_px: float, most: int) -> np.ndarray:
        """(2, n): the middles of at most so many squares on this ground, which do not overlap, row by row."""
        across = int(np.clip(self.side_px // side_px, 1, _MOST_ACROSS))
        steps = (np.indices((across, across)).reshape(2, 1, -1) - (across - 1) / 2) * side_px
        offered = (self.middles[..., None] + steps).reshape(2, -1)
        offered = offered[:, np.isfinite(offered[0])]
        taken: dict[tuple[int, int], tuple[float, float]] = {}  # no two can lie in one square of that side
        for col, row in offered[:, _evenly(offered.shape[1])].T.tolist():
            i, j = math.floor(row / side_px), math.floor(col / side_px)
            near = (taken[each] for each in product(range(i - 1, i + 2), range(j - 1, j + 2)) if each in taken)
            if all(max(abs(col - x), abs(row - y)) > side_px - 1 for x, y in near):
                taken[i, j] = col, row
            if len(taken) == most:
                break
        return np.reshape([taken[each] for each in sorted(taken)], (-1, 2)).T


def _brightening(fragments: TiePoints) -> np.ndarray:
    """(n,): how much brighter each is in the moving image than the reference leads one to expect, in those units."""
    theirs, ours = fragments.levels
    used = fragments.inliers & np.isfinite(theirs + ours)
    if used.sum() < _FEWEST:
        return np.zeros(len(fragments))
    for _ in range(3):  # the edges of the cloud must not set the scale
        gain = np.cov(theirs[used], ours[used])[0, 1] / (np.var(theirs[used], ddof=1) + 1e-300)
        change = ours - gain * theirs
        change -= np.median(change[used])
        spread = 1.4826 * np.median(np.abs(change[used])) + 1e-300
        used &= change < _BRIGHTER / 2 * spread
    return change / spread


def _evenly(count: int) -> np.ndarray:
    """The numbers below a count, in such an order that any first few are spread over them all."""
    return np.argsort(np.arange(count) * GOLDEN % 1)
