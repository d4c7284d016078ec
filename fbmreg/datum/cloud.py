"""Cloud that drifted between two images of one moment. It matches well, and is no ground."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from fbmreg.datum.displacements import Displacements
from fbmreg.datum.layers import Layer
from fbmreg.fitting.calibration import LEAST_POINTS, robust_std
from fbmreg.fitting.neighbours import NEIGHBOURS, nearest
from fbmreg.geometry.coverage import GOLDEN, spread_over
from fbmreg.geometry.filters.masks import grown, nearest_filled, pieces_of

# From positions (2, n) in the reference and in the moving image to the broad brightness (2, n) of each there,
# in units of its whole range.
Brightness = Callable[[np.ndarray, np.ndarray], np.ndarray]

_CLOUD_WEIGHT = 17  # in `cloudiness`; drifting cloud has about 5 or more by it, and a seam under 2
_MIXED = 400  # points whose neighbours show how well two kinds are mixed
_ONE_SHEET = 0.1  # what brightness counts for where they are not mixed at all
_SEAM = 0.1  # they are mixed by less than this across a seam, where one kind of land may just be the brighter
_FAINTEST = 0.25  # of an image's range: how much brighter than the ground a layer of cloud is at least
_FEW_GAPS = 0.1  # of the cloud's area; less ground than this may as well be the shadows on it
_RIM = 2  # cells around a cloud that its thin edge may displace
_ON_GROUND = 1 / 2  # the least share of a cloud's surroundings that matches
_CARRIED = 0.6  # of the change that a drifting outline would give; cloud shows over 0.8, and rough ice up to 0.5
_MOST_CELLS = 100_000


def cloudiness(layer: Layer, other: Layer) -> float:
    """The logarithm of the odds that a layer is cloud over the other, and not the other over it.

    Between like bands, cloud is the brighter in both, and the ground shows through it in many gaps. Between a
    reflective and a thermal band it is bright in one and dark in the other, and so is its own texture.
    """
    points, others = layer.points, other.points
    if min(len(points), len(others)) < LEAST_POINTS or np.isnan(points.levels).all():
        return 0.0
    pairs = zip(points.levels, others.levels, strict=True)
    ranks = [np.mean(np.searchsorted(np.sort(theirs), ours)) for ours, theirs in pairs]
    brighter = logit((np.array(ranks) + 1) / (len(others) + 2))  # that one of the points is than one of the others
    if brighter[0] * brighter[1] < 0:
        with np.errstate(all="ignore"):
            own, theirs = (np.nan_to_num(np.corrcoef(each.levels)[0, 1]) for each in (points, others))
        evidence = min(np.abs(brighter)) * (theirs - own) / 2
    else:
        some = np.arange(len(points) + len(others))
        some = some[some * GOLDEN % 1 < _MIXED / len(some)]
        positions, is_first = np.concatenate([points.moving, others.moving], 1)[:, some], some < len(points)
        unlike = np.mean(is_first[nearest(positions, positions, NEIGHBOURS)] != is_first[:, None])
        mixing = unlike / (2 * is_first.var() + 1e-9)
        evidence = min(brighter, key=abs) * (_ONE_SHEET + mixing) * min(mixing / _SEAM, 1) ** 2
    # Ground is brighter than the shadows that drift over it too, but by little of what their clouds are.
    gap = np.abs(np.median(points.levels, 1) - np.median(others.levels, 1)).min()
    evidence *= min(gap / _FAINTEST, 1)
    return float(_CLOUD_WEIGHT * evidence * min(other.rough_share / layer.rough_share / _FEW_GAPS, 1))


def drifted_cloud(
    displacements: Displacements, has_moved: np.ndarray, is_still: np.ndarray, brightness: Brightness
) -> np.ndarray:
    """(rows, cols): the cells under cloud that drifted, and at its edge.

    A piece is cloud if it is brighter than the still ground around it, and takes that outline with it. A glacier's
    outline stays where it is, and sea ice lies on water, which does not match.

    Args:
        displacements: From the datum.
        has_moved: (rows, cols): the cells that lie apart from it.
        is_still: (rows, cols): those that lie on it.
        brightness: Of the two images.
    """
    pieces = pieces_of(has_moved)
    owners = nearest_filled(pieces, has_moved)
    is_around = grown(has_moved, 2 * _RIM) & ~has_moved
    is_outline = (is_around & is_still) | (grown(is_around & is_still, 2 * _RIM) & ~is_still)
    if not (is_outline & has_moved).any():
        return np.zeros_like(has_moved)
    outline = _Outline.of(displacements, spread_over(is_outline, _MOST_CELLS), owners, has_moved, is_still, brightness)
    ring, on_ground = (
        np.bincount(owners[each], minlength=outline.count) for each in (is_around, is_around & displacements.has_value)
    )
    steps = outline.steps() / _spread(displacements, is_still, brightness)
    may_be_cloud = (steps.max(0) > 1) & (np.abs(steps).min(0) > 1) & (on_ground > _ON_GROUND * ring)
    if not may_be_cloud.any():
        return np.zeros_like(has_moved)
    # A small piece says little by itself, so each is judged together with an average one.
    seen, expected = (each + each[may_be_cloud].mean() for each in outline.changes())
    is_cloud = (may_be_cloud & (seen > _CARRIED * expected))[owners] & has_moved
    if not is_cloud.any():
        return is_cloud
    # All the cloud of a scene drifts about alike, however small or thin it is.
    is_known_ground = (may_be_cloud & (seen < _CARRIED / 2 * expected))[owners] & has_moved
    is_cloud |= displacements.is_measured & displacements.moves_like(is_cloud) & ~is_known_ground
    return grown(is_cloud, _RIM) & ~is_still


def _spread(displacements: Displacements, is_still: np.ndarray, brightness: Brightness) -> np.ndarray:
    """(2, 1): the standard deviation of the still ground's brightness in each image."""
    still = displacements.flow.pixels(spread_over(is_still, _MOST_CELLS)[::-1])
    levels = brightness(still, displacements.mapping.inverse(still))
    return robust_std(levels - np.median(levels, 1, keepdims=True), 1)[:, None] + 1e-30


@dataclass(frozen=True)
class _Outline:
    """The brightness of n cells on both sides of the edges of some moved pieces. Each array is shaped (n,).

    Attributes:
        labels: The piece of each cell.
        count: One more than the largest label of any piece.
        is_inside: Whether it lies in its piece.
        is_ground: Whether it lies on still ground.
        first: In the reference.
        behind: In the reference, where its piece's drift would bring brightness from.
        beside: In the reference, as far away at right angles to that.
        second: In the moving image, in the same place.
        followed: In the moving image, where the drift leads.
    """

    labels: np.ndarray
    count: int
    is_inside: np.ndarray
    is_ground: np.ndarray
    first: np.ndarray
    behind: np.ndarray
    beside: np.ndarray
    second: np.ndarray
    followed: np.ndarray

    @classmethod
    def of(
        cls,
        displacements: Displacements,
        cells: np.ndarray,
        owners: np.ndarray,
        has_moved: np.ndarray,
        is_still: np.ndarray,
        brightness: Brightness,
    ) -> _Outline:
        flow, to_moving = displacements.flow, displacements.mapping.inverse
        labels, count, members = owners[*cells], owners.max() + 1, owners[has_moved]
        sums = np.array([np.bincount(members, each[has_moved], count) for each in (*flow.values, has_moved)])
        at, drift = flow.pixels(cells[::-1]), sums[:2, labels] / sums[2, labels]
        in_place = to_moving(at)
        first, followed = brightness(at, to_moving(at + drift))
        behind, second = brightness(at - drift, in_place)
        beside = brightness(at + drift[::-1] * [[1], [-1]], in_place)[0]
        return cls(labels, count, has_moved[*cells], is_still[*cells], first, behind, beside, second, followed)

    def steps(self) -> np.ndarray:
        """(2, pieces): how much brighter each is than the ground beside it, in each image."""
        images = (self.first, self.first), (self.followed, self.second)
        return np.array(
            [self._means(own, self.is_inside) - self._means(ground, self.is_ground) for own, ground in images]
        )

    def changes(self) -> tuple[np.ndarray, np.ndarray]:
        """For each piece, the change of brightness that its drift explains, and what a drifting outline would give."""
        deviations = self.first - self._means(self.first)[self.labels]
        gains = (self._means(deviations * self.followed) / (self._means(deviations**2) + 1e-30))[self.labels]
        along, across = gains * (self.behind - self.first), gains * (self.beside - self.first)
        return self._sums(along * (self.second - self.followed)), self._sums(along**2 + across**2) / 2

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels, np.nan_to_num(values), self.count)

    def _means(self, values: np.ndarray, wanted: np.ndarray | bool = True) -> np.ndarray:
        weights = np.ones(len(values)) * wanted
        return self._sums(weights * values) / (self._sums(weights) + 1e-9)
