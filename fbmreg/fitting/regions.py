"""Regions that lie apart from the rest of a scene, such as a glacier, a slipped block or drifting cloud.

Wrong matches are scattered, and disagree with each other. Tie points that agree with their neighbours on another
displacement are therefore evidence, however few they are beside the inliers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from fbmreg.fitting.calibration import FARTHEST_PX, mahalanobis
from fbmreg.fitting.models import Model, System
from fbmreg.fitting.neighbours import NEIGHBOURS, connected, nearest
from fbmreg.fitting.ransac import ransac
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import PlaneMap
from fbmreg.tiepoints import Status, TiePoints

# In pixels of the coarser image.
APART_PX = 0.5  # ground that is displaced by less is left to the local field
_AGREEMENT_PX = 0.6  # between neighbours
_AGREEING_SHARE = 0.6  # of a small displacement, which is all that its neighbours may differ by
_LEAST_TOLERANCE_PX = 0.08
_EDGE_PX = 0.7  # the step at the edge of a region

_NEIGHBOURS, _LEAST_AGREEING, _LEAST_REGION = 12, 3, 6
_LEAST_SCATTERED = 8
_CHANCE_RING, _OVER_CHANCE = 4, 8  # chance is measured within so many agreements, and must be beaten so many times
_LIKELIER = 6.0  # in squared standard errors, which is odds of twenty to one
_HIGH = 2  # times the least step
_LEAST_RIGID_SHARE = 0.3
_LAYERED = 0.9  # the odds that a fragment of one layer is brighter than one of the other
# In tolerances of the rigid part.
_EDGE, FRINGE = 7, 10


def regions(positions: np.ndarray, displacements: np.ndarray, candidates: np.ndarray, pixel_px: float) -> np.ndarray:
    """A mask of the candidates that form regions, by agreeing with their neighbours more than chance would.

    Args:
        positions: (2, n) of all fragments, matched or not, so that neighbours are those on the ground.
        displacements: (2, n) from the mapping to each match, in reference pixels.
        candidates: A mask of the points to consider.
        pixel_px: The coarser image's pixel, in reference pixels.
    """
    sizes = np.hypot(*displacements)
    tolerances = np.minimum(_AGREEMENT_PX * pixel_px, _AGREEING_SHARE * sizes)
    # A small displacement that is repeated closely is far less likely by chance, so fewer points can show it.
    are_small = candidates & (sizes < FARTHEST_PX * pixel_px)
    small = _agreeing(positions, displacements, are_small, tolerances / 2, _LEAST_REGION // 2)
    return small | _agreeing(positions, displacements, candidates, tolerances, _LEAST_REGION)


def _agreeing(
    positions: np.ndarray, displacements: np.ndarray, candidates: np.ndarray, tolerances: np.ndarray, least: int
) -> np.ndarray:
    """Sets of at least so many points, joined through points that agree with half as many of their neighbours."""
    count, own = len(candidates), np.flatnonzero(candidates)
    if len(own) < least:
        return np.zeros(count, bool)
    near = nearest(positions, positions[:, own], min(_NEIGHBOURS + 1, count))[:, 1:]
    gaps = np.hypot(*(displacements[:, near] - displacements[:, own, None]))
    agree = candidates[near] & (gaps < tolerances[own, None])
    first, which = np.nonzero(agree & (agree.sum(1, keepdims=True) >= least / 2))
    labels = connected(own[first], near[first, which], count)
    return candidates & (np.bincount(labels)[labels] >= least)


def commonest(
    displacements: np.ndarray, candidates: np.ndarray, matched: np.ndarray, pixel_px: float
) -> np.ndarray | None:
    """(2,): a displacement that far more candidates share than chance would, wherever they lie; else None.

    Scattered small clouds form no region, but all drift alike. Chance is judged from all `matched` points around
    that displacement, so that the tail of the inliers does not pass for one.
    """
    if candidates.sum() < _LEAST_SCATTERED:
        return None
    tree, radius = cKDTree(displacements[:, candidates].T), _AGREEMENT_PX * pixel_px
    some = tree.data[:: math.ceil(tree.n / 1000)]
    inner = tree.query_ball_point(some, radius, return_length=True)
    outer = cKDTree(displacements[:, matched].T).query_ball_point(some, _CHANCE_RING * radius, return_length=True)
    excess = inner - _OVER_CHANCE * (outer - inner) / (_CHANCE_RING**2 - 1)
    if excess.max() < _LEAST_SCATTERED:
        return None
    return np.median(tree.data[tree.query_ball_point(some[excess.argmax()], radius)], 0)


def sharing(displacement: np.ndarray, displacements: np.ndarray, pixel_px: float) -> np.ndarray:
    """A mask of the (2, n) displacements that agree with one."""
    return np.hypot(*(displacements - displacement[:, None])) < _AGREEMENT_PX * pixel_px


def moving_alike(points: TiePoints, moved: np.ndarray, displacements: np.ndarray) -> np.ndarray:
    """A mask of further points that have the displacement of the nearest moved ground, two or more side by side.

    A slow, narrow flow on weak texture forms a region only here and there. Between, its points pass for noise.

    Args:
        points: Fitted tie points, with their calibrated covariance.
        moved: A mask of those known to lie apart.
        displacements: (2, n) from the mapping to each point's latest match, in reference pixels.
    """
    own = np.flatnonzero(~moved & (points.inliers | (points.status == Status.OUTLIER)))
    alike = np.zeros(len(points), bool)
    if not moved.any() or not own.size:
        return alike
    known = nearest(points.moving[:, moved], points.moving[:, own], min(_LEAST_AGREEING, moved.sum()))
    theirs, ours = np.median(displacements[:, moved][:, known], -1), displacements[:, own]
    from_still, from_moved = (mahalanobis(each, points.covariance[own]) for each in (ours, ours - theirs))
    is_close = np.hypot(*(ours - theirs)) < _AGREEING_SHARE / 2 * np.hypot(*theirs)
    alike[own] = is_close & (from_still - from_moved > _LIKELIER)
    beside = nearest(points.moving, points.moving, min(NEIGHBOURS + 1, len(points)))[:, 1:]
    return alike & alike[beside].any(1)


def odds_of_brighter(points: TiePoints, others: TiePoints) -> np.ndarray:
    """(2,): in each image, the odds that one of the first fragments is brighter than one of the others."""
    if not len(points) or not len(others):
        return np.full(2, 0.5)
    pairs = zip(points.levels, others.levels, strict=True)
    return np.array([np.mean(np.searchsorted(np.sort(theirs), ours)) for ours, theirs in pairs]) / len(others)


@dataclass(frozen=True)
class RigidPart:
    """The largest set of tie points that one affine fits as closely as their noise allows.

    Attributes:
        correction: That affine, from where the mapping puts a point to where the set lies.
        misses: Each point's distance from it, after smoothing over its neighbours, in reference pixels.
        tolerance: The largest miss of a member.
    """

    correction: PlaneMap
    misses: np.ndarray
    tolerance: float

    @classmethod
    def of(cls, mapped: np.ndarray, displacements: np.ndarray, pixel_px: float, rng: np.random.Generator) -> RigidPart:
        """From (2, n) positions by some mapping, and the displacements from there to the matches."""
        # A median lowers the noise and keeps an edge sharp.
        near = nearest(mapped, mapped, min(NEIGHBOURS + 1, mapped.shape[1]))
        smoothed = np.median(displacements[:, near], -1)
        noise = np.median(np.hypot(*(displacements - smoothed)))
        tolerance = max(1.5 * noise, _LEAST_TOLERANCE_PX * pixel_px)
        model, unit = Model("affine", Box.around(mapped)), np.broadcast_to(np.eye(2), (mapped.shape[1], 2, 2))
        system = System.of(model, mapped, mapped + smoothed, unit)
        parameters = ransac(system, tolerance**2, rng)[0]
        return cls(model.correction(parameters), np.sqrt(system.distances(parameters)), float(tolerance))

    @property
    def members(self) -> np.ndarray:
        return self.misses < self.tolerance

    @property
    def fringe(self) -> np.ndarray:
        """A mask of the points that just miss it. Rigid ground has few, and the middle of a glacier has many."""
        return ~self.members & (self.misses < FRINGE * self.tolerance)


def lying_apart(
    points: TiePoints, mapped: np.ndarray, pixel_px: float, rng: np.random.Generator, *, only_with_edge: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Find the tie points that lie apart from the scene's rigid part.

    Args:
        points: All fragments. Those whose status is `INLIER` are judged.
        mapped: (2, n) where a first global fit puts them.
        pixel_px: The coarser image's pixel, in reference pixels.
        rng: Draws RANSAC's samples.
        only_with_edge: Find none unless much of the scene is rigid, and the rest begins at a clear edge. Otherwise
            the displacement is a distortion of the whole image, such as jitter, which a field should follow.

    Returns:
        Masks of the points that lie apart, and of those in the margin between them and the rigid part.
    """
    none, judged = np.zeros(len(points), bool), points.inliers.copy()
    displacements = points.reference - mapped
    is_near = np.hypot(*displacements) < FARTHEST_PX * pixel_px
    judged &= is_near | regions(points.moving, displacements, judged, pixel_px)
    if judged.sum() < 4 * _LEAST_REGION:
        return none, none
    rigid = RigidPart.of(mapped[:, judged], displacements[:, judged], pixel_px, rng)
    displacements, misses = points.reference - rigid.correction(mapped), np.full(len(points), np.nan)
    misses[judged] = rigid.misses
    least_px = max(APART_PX * pixel_px, 2 * rigid.tolerance)
    apart = regions(points.moving, displacements, (misses > least_px) & (np.hypot(*displacements) > least_px), pixel_px)
    if not (apart | points.moved).any():
        return none, none
    near = nearest(points.moving, points.moving, _NEIGHBOURS + 1)
    if only_with_edge:
        rim = (apart | points.moved) & (misses < rigid.tolerance)[near].any(1)
        steps = np.hypot(*displacements[:, rim]) / max(_EDGE_PX * pixel_px, _EDGE * rigid.tolerance)
        # Either most of the rim is a step, or a stretch of it is a high one, as beside the fast part of a glacier.
        has_edge = np.sum(steps > 1) > max(len(steps) / 2, _LEAST_AGREEING) or np.sum(steps > _HIGH) > len(steps) / 8
        # Thin cloud fades into the ground with no edge, but distortion would not keep to the bright parts.
        odds = odds_of_brighter(points[apart], points[misses < rigid.tolerance])
        is_layered = odds.min() > _LAYERED or odds.max() < 1 - _LAYERED
        if rigid.members.mean() < _LEAST_RIGID_SHARE or not (has_edge or is_layered):
            return none, none
    is_off = ~(np.hypot(*displacements) < 2 * rigid.tolerance) | (misses > rigid.tolerance)
    return apart, points.inliers & ~apart & is_off & (apart | points.moved)[near].any(1)
