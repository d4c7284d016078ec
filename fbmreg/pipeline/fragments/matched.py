"""The first half of measuring a pair: fragments in its two matched bands, and the mapping that they give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import RegistrationError
from fbmreg.fine_stage.matching import Matcher, MatchOptions, in_clusters
from fbmreg.fine_stage.tiling import Tiling
from fbmreg.fine_stage.verified import VerifiedGround
from fbmreg.fitting.calibration import APART_PX
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import Polynomial
from fbmreg.pipeline.fragments.refine import TOO_LITTLE_SHARED, Refinement, match_options
from fbmreg.pipeline.fragments.ways import Refined, rank, try_ways
from fbmreg.pipeline.fragments.witnesses import with_witnesses
from fbmreg.pipeline.resolution import find_samplings
from fbmreg.records.accuracy import BandsUsed
from fbmreg.records.settings import Settings
from fbmreg.results.registration import CoarseRegistration
from fbmreg.scenes.radar import as_radar
from fbmreg.scenes.scene import Scenes
from fbmreg.sensor.resolution import CommonResolution
from fbmreg.sensor.sampling import Samplings
from fbmreg.tiepoints import TiePoints

SAMPLED = 150  # fragments that show the texture of a pair which is tracked

_CURVED = "homography", "polynomial", "local"


class Sample(NamedTuple):
    """Some fragments of two bands or mixtures, and what matched them."""

    matcher: Matcher
    points: TiePoints


@dataclass(frozen=True)
class Matched:
    """A pair whose fragments have been matched.

    Attributes:
        start: What the coarse stage found, and the settings.
        scenes: As they match best.
        samplings: Each image's true resolution.
        sample: The fragments.
        mapping: That they give.
        tried: The ways in which they were matched, the best first. There are none if the result is to be fitted to the
            dense field, and not to them.
        is_all_ground: Whether all the overlap is to be looked at, and not only where the fragments lie.
        is_assessed: Whether the moving image's own error is wanted, in which seams count and moved ground does not.
        tracked: The mixtures of bands to track in their place: one to find the ground by, and then any components.
        bands: Those that were used, if there were several.
        cloud_level: The brightness from which the moving image shows cloud that the reference has too, but elsewhere.
    """

    start: CoarseRegistration
    scenes: Scenes
    samplings: Samplings
    sample: Sample
    mapping: Mapping
    tried: Sequence[Refined] = ()
    is_all_ground: bool = True
    is_assessed: bool = False
    tracked: Sequence[Sample] = ()
    bands: BandsUsed | None = None
    cloud_level: float | None = None

    @property
    def fragments(self) -> Refinement | None:
        """To fit the result to."""
        return self.tried[0].refinement if self.tried else None

    def by(self, tried: Sequence[Refined]) -> Matched:
        """As the first of these ways has it."""
        way, best = tried[0].way, tried[0].refinement
        mapping = best.fit.mapping if best.fit and best.is_beyond_chance else way.mapping
        return replace(self, scenes=way.scenes, sample=Sample(best.matcher, best.points), mapping=mapping, tried=tried)


def match_fragments(
    scenes: Scenes,
    start: CoarseRegistration,
    workers: Workers,
    is_tracked: bool = False,
    ground: VerifiedGround | None = None,
) -> Matched:
    """Match fragments from a coarse mapping, in as many ways as it takes.

    Args:
        scenes: The two images, as they were located.
        start: What the coarse stage found, and the settings.
        workers: The threads to match on.
        is_tracked: Whether the motion itself is wanted. A few fragments may then do.
        ground: Of the moving image, if no other is to be looked at.

    Raises:
        RegistrationError: The images share too little for one fragment.
    """
    settings = _with_matched_noise(start.settings, scenes)
    samplings = find_samplings(scenes.reference.image, scenes.moving.image, start.mapping, settings)
    is_field_fitted = is_tracked or _is_stable_too_thin(scenes, start.mapping, settings, samplings)
    if is_field_fitted:
        scenes = scenes.whole
    if is_field_fitted and settings.model not in _CURVED:
        # Still ground is known by its being rigid. So only a camera or a distortion must be fitted before it is told.
        if not start.mapping.relief:
            return _sampled(scenes, start, settings, samplings, workers)
        settings = settings.model_copy(update={"model": "auto"})
    tried = try_ways(scenes, start, settings, samplings, workers, ground)
    tried = sorted((with_witnesses(each, tried) for each in tried), key=rank)
    best = tried[0].refinement
    sample = Sample(best.matcher, best.points)
    matched = Matched(start, scenes, samplings, sample, start.mapping, is_all_ground=ground is None).by(tried)
    if settings.stable and not best.sound_fit:  # the field may yet find that ground from what lies around it
        is_field_fitted = True
    return replace(matched, tried=()) if is_field_fitted else matched


def _is_stable_too_thin(scenes: Scenes, mapping: Mapping, settings: Settings, samplings: Samplings) -> bool:
    """Whether the ground that the user marked as still has no room for fragments, or could not be located by itself."""
    if not settings.stable:
        return False
    pair = CommonResolution.of(scenes.reference.image, scenes.moving.image, mapping, samplings)
    return scenes.whole is scenes or not Tiling.of(pair, mapping, settings.fragment_px).even(settings.max_fragments)


def _with_matched_noise(settings: Settings, scenes: Scenes) -> Settings:
    """With any noise that the user gave in the units that are matched."""
    changes = {}
    for name, scene in (("ref_noise", scenes.reference), ("noise", scenes.moving)):
        if noise := getattr(settings, name):
            gain = scene.unmasked.reading.gain
            changes[name] = noise[0] * gain, noise[1] * math.sqrt(gain)
    return settings.model_copy(update=changes)


def _sampled(
    scenes: Scenes, start: CoarseRegistration, settings: Settings, samplings: Samplings, workers: Workers
) -> Matched:
    """A few fragments, in the values or the logarithms as they match best, and the mapping moved onto them."""
    mapping = start.mapping

    def matched(taken: Scenes) -> Matched:
        pair = CommonResolution.of(taken.reference.image, taken.moving.image, mapping, samplings)
        clusters = Tiling.of(pair, mapping, settings.fragment_px).even(SAMPLED)
        if not clusters:
            raise RegistrationError(TOO_LITTLE_SHARED)
        speckled = taken.reference.is_radar, taken.moving.is_radar
        options = replace(match_options(settings), estimator=MatchOptions.estimator, speckled=speckled)
        matcher = Matcher.of(pair, clusters, mapping, options)
        sample = Sample(matcher, in_clusters(matcher.match(clusters, mapping, workers)))
        return Matched(start, taken, samplings, sample, mapping)

    found = matched(scenes)
    if found.sample.points.inliers.mean() <= 1 / 2 and (logarithms := as_radar(scenes)):
        found = max(found, matched(logarithms), key=lambda each: each.sample.points.inliers.sum())
    matcher, points = found.sample
    # Still ground that lies within a tenth of a pixel of its start needs no second match.
    shifts = (points.reference - mapping.forward(points.moving))[:, points.inliers]
    shifts = shifts[:, np.hypot(*shifts) < APART_PX * matcher.pair.pixel_px]
    if not shifts.size:
        return found
    return replace(found, mapping=mapping.followed_by(Polynomial.shift(np.median(shifts, 1))))
