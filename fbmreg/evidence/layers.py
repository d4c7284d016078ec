"""Layers (Wang and Adelson, 1994): each fragment is given to one set that moves as one, or to none."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fbmreg.evidence.chance import chance_of_landing, is_beyond_chance, log10_false_alarms_of_clearest
from fbmreg.evidence.decision import WRONG_LAYER
from fbmreg.evidence.regions import AROUND, Displacements
from fbmreg.fitting.calibration import APART_PX, FARTHEST_PX
from fbmreg.fitting.fit import FitOptions, MappingFit, RoughFit, fit_mapping, fit_roughly
from fbmreg.fitting.header_prior import shear_px
from fbmreg.fitting.models import Model, System
from fbmreg.fitting.neighbours import NEIGHBOURS, are_mostly_backed, curvatures, nearest
from fbmreg.fitting.ransac import ransac
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import PlaneMap
from fbmreg.tiepoints import Status, TiePoints

# `scripts/benchmark pairs-disturbed` measures what all of these let through. Pixels are the coarser image's.
LEAST_TOLERANCE_PX = 0.08  # within which ground counts as rigid, however small its noise
FRINGE = 5  # in such tolerances; nearer ground shades into a layer, and farther ground lies beyond an edge
_LEAST_RIGID_SHARE = 0.3  # of a scene that is not just distorted as a whole
_CLOUD_WEIGHT = 70  # in `cloudiness`; drifting cloud has about 5 or more by it, and a seam under 2


def fit_still_layer(
    points: TiePoints, start: Mapping, proposed: Mapping, options: FitOptions, rng: np.random.Generator
) -> tuple[MappingFit | None, float]:
    """Give each tie point to the largest layer, to ground that lies apart, or to neither, and fit the first.

    The arguments are those of `fit_roughly`, and the mapping that was `proposed` before any fragment was matched.

    Returns:
        The fit, or None if the points support none; and the logarithm of the false alarms of their agreement.
    """
    if (rough := fit_roughly(points, start, options, rng)) is None:
        return None, math.inf
    kept, level = points[points.inliers], rough.level[points.inliers]
    order = np.argsort(kept.variances.sum(0))

    def false_alarms(misses: np.ndarray, free: int) -> float:
        area = ((2 * options.search_px + 1) / options.pixel_px) ** 2
        return log10_false_alarms_of_clearest(
            chance_of_landing(np.hypot(*misses)[order] / options.pixel_px, area), free
        )

    # A mapping that was not fitted to the points needs fewer of them to bear it out.
    misses = points.reference - proposed.forward(points.moving)
    by_fit = false_alarms(level.reference - rough.fit.correction(level.placed), rough.fit.model.least_points)
    alarms = math.log10(2) + min(by_fit, false_alarms(misses[:, points.inliers], 0))
    status = points.status.copy()
    if not is_beyond_chance(by_fit):  # then the points that it rests on may be wrong ones
        status[points.inliers & (np.hypot(*misses) > FARTHEST_PX * options.pixel_px)] = Status.OUTLIER
    elif options.model != "local" or options.moving_ground != "auto":
        status = _statuses(rough, options, rng)
    if is_beyond_chance(alarms) and (status != points.status).any():
        rough = fit_roughly(replace(points, status=status), rough.start, options, rng)
    return fit_mapping(rough, options) if rough else None, alarms


def _statuses(rough: RoughFit, options: FitOptions, rng: np.random.Generator) -> np.ndarray:
    """With `MOVED` for the points that lie apart from the rigid part, and `OUTLIER` for the margin between."""
    points = rough.level
    status = points.status.copy()
    mapped = rough.fit.correction(points.placed)
    displacements = points.reference - mapped
    is_near = np.hypot(*displacements) < FARTHEST_PX * options.pixel_px
    covariance = points.covariance * rough.fit.factor**2

    def regions(shifts: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        return Displacements(shifts, covariance, candidates, (options.search_px,) * 2).regions(points.moving)

    judged = points.inliers & (is_near | regions(displacements, points.inliers & ~is_near))
    if judged.sum() < 2 * AROUND:
        return status
    rigid = RigidPart.of(mapped[:, judged], displacements[:, judged], options.pixel_px, rng)
    displacements = points.reference - rigid.correction(mapped)
    misses = np.full(len(points), np.nan)
    misses[judged] = rigid.misses
    least_px = max(APART_PX * options.pixel_px, 2 * rigid.tolerance)
    is_far = np.minimum(misses, np.hypot(*displacements)) > least_px
    apart = regions(displacements, is_far)
    if not (moved := apart | points.moved).any():
        return status
    near = nearest(points.moving, points.moving, AROUND + 1)
    members = misses < rigid.tolerance
    if options.moving_ground == "auto" or options.model == "local":
        # A field can follow distortion of the whole image, such as jitter. That has no rigid part with an edge.
        steps = np.hypot(*displacements[:, moved & members[near].any(1)])
        has_edge = np.sum(steps > rigid.fringe_px) > max(len(steps) / 3, 2)
        has_edge = has_edge and not _is_part_of_a_wave(points[judged], rigid)
        # Thin cloud fades into the ground with no edge, but distortion would not keep to the bright parts.
        is_cloud = abs(cloudiness(points[apart], points[members])) > -math.log(WRONG_LAYER)
        if rigid.members.mean() < _LEAST_RIGID_SHARE or not (has_edge or is_cloud):
            return status
    is_off = ~(np.hypot(*displacements) < 2 * rigid.tolerance) | (misses > rigid.tolerance)
    status[points.inliers & is_off & moved[near].any(1)] = Status.OUTLIER
    status[apart] = Status.MOVED
    return status


def _is_part_of_a_wave(points: TiePoints, rigid: RigidPart) -> bool:
    """The crests of a wave fit one affine too, and so does a flank. Unlike rigid ground, both curve beyond their noise.

    Crests curve about as much as the rest does. A flank is sheared, as two products of still ground seldom are.
    """
    curved, members = curvatures(points.placed, points.reference), rigid.members
    if members.all() or not are_mostly_backed(points.placed, curved, members):
        return False
    is_crest = np.median(np.hypot(*curved[:, members])) > rms(curved[:, ~members] ** 2) / 3
    return bool(is_crest or shear_px(points.placed[:, members], points.reference[:, members]) > rigid.tolerance)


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
        tolerance = max(1.5 * noise, LEAST_TOLERANCE_PX * pixel_px)
        model, unit = Model("affine", Box.around(mapped)), np.broadcast_to(np.eye(2), (mapped.shape[1], 2, 2))
        system = System.of(model, mapped, mapped + smoothed, unit)
        parameters = ransac(system, tolerance**2, rng)[0]
        return cls(model.correction(parameters), np.sqrt(system.distances(parameters)), float(tolerance))

    @property
    def members(self) -> np.ndarray:
        return self.misses < self.tolerance

    @property
    def fringe_px(self) -> float:
        return FRINGE * self.tolerance

    @property
    def fringe(self) -> np.ndarray:
        """A mask of the points that just miss it. Rigid ground has few, and the middle of a glacier has many."""
        return ~self.members & (self.misses < self.fringe_px)


def cloudiness(points: TiePoints, others: TiePoints) -> float:
    """The logarithm of the odds that some fragments are cloud over the others, and not the others over them.

    Cloud is the brighter in both images, and the ground shows through it in many gaps. So this grows with how often one
    of the first fragments is the brighter, and with how well the two kinds are mixed.
    """
    if min(len(points), len(others)) < 2:
        return 0.0
    pairs = zip(points.levels, others.levels, strict=True)
    shares = [np.mean(np.searchsorted(np.sort(theirs), ours)) / len(others) for ours, theirs in pairs]
    brighter = np.median([*shares, 1 / 2])  # the weaker word of the two images, and none if they disagree
    positions = np.concatenate([points.moving, others.moving], 1)
    is_first = np.arange(positions.shape[1]) < len(points)
    unlike = np.mean(is_first[nearest(positions, positions, min(NEIGHBOURS, len(is_first)))] != is_first[:, None])
    return float(_CLOUD_WEIGHT * (brighter - 1 / 2) * unlike / (2 * is_first.var()))


def without_layers(points: TiePoints, start: Mapping, others: Sequence[Mapping], pixel_px: float) -> TiePoints:
    """Without the matches that lie nearer to another layer's mapping than to the start. Those on it have `MOVED`."""
    own, *others_px = (np.hypot(*(points.reference - each.forward(points.moving))) for each in (start, *others))
    theirs = np.min(others_px, 0)
    status = points.status.copy()
    is_theirs = points.inliers & (theirs < own - APART_PX / 2 * pixel_px)
    status[is_theirs] = Status.OUT_OF_RANGE
    status[is_theirs & (theirs < APART_PX * pixel_px)] = Status.MOVED
    return replace(points, status=status)
