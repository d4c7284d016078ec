"""The second step: fragments give a mapping, and the dense score shows how all the ground lies from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.datum.displacements import Displacements
from fbmreg.errors import RegistrationError
from fbmreg.fine_stage.matching import Matcher, MatchOptions, in_clusters
from fbmreg.fine_stage.tiling import Tiling
from fbmreg.fitting.calibration import APART_PX
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import Polynomial
from fbmreg.pipeline.dense import DenseField, measure_densely
from fbmreg.pipeline.fragments.elsewhere import thin_field, with_gaps_filled
from fbmreg.pipeline.fragments.refine import TOO_LITTLE_SHARED, Refinement, match_options
from fbmreg.pipeline.fragments.ways import rank, try_ways
from fbmreg.pipeline.fragments.witnesses import with_witnesses
from fbmreg.pipeline.resolution import find_samplings
from fbmreg.records.settings import Settings
from fbmreg.results.registration import CoarseRegistration
from fbmreg.scenes.radar import as_radar
from fbmreg.scenes.scene import Scenes
from fbmreg.sensor.resolution import CommonResolution
from fbmreg.sensor.sampling import Samplings
from fbmreg.tiepoints import TiePoints

_SAMPLED = 150  # fragments that show the texture of a pair which is tracked
_CURVED = "homography", "polynomial", "local"


@dataclass(frozen=True)
class Tracking:
    """What `track` asks for beyond a registration.

    Attributes:
        remove_stripes: Whether to take the satellite's stripes out of the motion.
        years: Between the two dates, if that is known.
    """

    remove_stripes: bool = False
    years: float | None = None


@dataclass(frozen=True)
class Measurement:
    """All the ground of a pair, before any of it is taken as still.

    Attributes:
        start: What the coarse stage found, and the settings.
        scenes: As they were matched.
        samplings: Each image's true resolution.
        matcher: With the two images' common resolution and their noise.
        displacements: From a mapping that fits much of the ground, which may be ice.
        log10_false_alarms: Of the agreement between the images.
        fragments: To fit the mapping to. None where the dense field's own tie points are to serve.
        dense: The field behind `displacements`. None where that is made of the fragments, as between unlike sensors.
    """

    start: CoarseRegistration
    scenes: Scenes
    samplings: Samplings
    matcher: Matcher
    displacements: Displacements
    log10_false_alarms: float
    fragments: Refinement | None
    dense: DenseField | None

    @property
    def settings(self) -> Settings:
        return self.start.settings


def measure(scenes: Scenes, start: CoarseRegistration, workers: Workers, tracking: Tracking | None) -> Measurement:
    """Measure how all the ground lies.

    Args:
        scenes: The two images, as they were located.
        start: What the coarse stage found, and the settings.
        workers: The threads to match on.
        tracking: Given if the motion itself is wanted.

    Raises:
        RegistrationError: The images share too little for one fragment.
    """
    settings = _with_matched_noise(start.settings, scenes)
    samplings = find_samplings(scenes.reference.image, scenes.moving.image, start.mapping, settings)
    matched = _match_fragments(scenes, start, settings, samplings, workers, is_tracked=tracking is not None)
    scenes, matcher, points, mapping, fragments = matched
    others = [start.mapping.followed_by(move) for _, move in start.alternatives]
    measurement = partial(Measurement, start, scenes, samplings, matcher, fragments=fragments)
    densely = partial(measure_densely, scenes, matcher, points, mapping, others, workers)
    is_all_wanted = tracking is not None or settings.moving_ground == "follow"
    if fragments is None:
        dense = densely(is_check=not is_all_wanted)
        return measurement(dense.displacements, dense.log10_false_alarms(start.coarse), dense=dense)
    if is_all_wanted or (fragments.is_beyond_chance and matcher.estimator.traits.needs_like_images):
        dense = densely(is_check=not is_all_wanted)
        if is_all_wanted:
            return measurement(dense.displacements, fragments.log10_false_alarms, dense=dense)
        if dense.has_seen(points[points.inliers]):
            filled = with_gaps_filled(dense.displacements, fragments, others, workers)
            return measurement(filled, fragments.log10_false_alarms, dense=dense)
    return measurement(thin_field(fragments, others, workers), fragments.log10_false_alarms, dense=None)


class _Matched(NamedTuple):
    """The scenes as they match best, some tie points, and the mapping that those give.

    There are `fragments` only where the result is to be fitted to them.
    """

    scenes: Scenes
    matcher: Matcher
    points: TiePoints
    mapping: Mapping
    fragments: Refinement | None = None


def _match_fragments(
    scenes: Scenes,
    start: CoarseRegistration,
    settings: Settings,
    samplings: Samplings,
    workers: Workers,
    is_tracked: bool,
) -> _Matched:
    is_field_fitted = is_tracked or _is_stable_too_thin(scenes, start.mapping, settings, samplings)
    if is_field_fitted:
        scenes = scenes.whole
    if is_field_fitted and settings.model not in _CURVED:
        # Still ground is known by its being rigid. So only a camera or a distortion must be fitted before it is told.
        if not start.mapping.relief:
            return _sampled(scenes, start.mapping, settings, samplings, workers)
        settings = settings.model_copy(update={"model": "auto"})
    tried = try_ways(scenes, start, settings, samplings, workers)
    best = min((with_witnesses(each, tried) for each in tried), key=rank)
    refinement = best.refinement
    mapping = refinement.fit.mapping if refinement.fit and refinement.is_beyond_chance else best.way.mapping
    if settings.stable and not refinement.sound_fit:  # the field may yet find that ground from what lies around it
        is_field_fitted = True
    fragments = None if is_field_fitted else refinement
    return _Matched(best.way.scenes, refinement.matcher, refinement.points, mapping, fragments)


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


def _sampled(scenes: Scenes, mapping: Mapping, settings: Settings, samplings: Samplings, workers: Workers) -> _Matched:
    """A few fragments, in the values or the logarithms as they match best, and the mapping moved onto them."""

    def matched(taken: Scenes) -> _Matched:
        pair = CommonResolution.of(taken.reference.image, taken.moving.image, mapping, samplings)
        clusters = Tiling.of(pair, mapping, settings.fragment_px).even(_SAMPLED)
        if not clusters:
            raise RegistrationError(TOO_LITTLE_SHARED)
        speckled = taken.reference.is_radar, taken.moving.is_radar
        options = replace(match_options(settings), estimator=MatchOptions.estimator, speckled=speckled)
        matcher = Matcher.of(pair, clusters, mapping, options)
        return _Matched(taken, matcher, in_clusters(matcher.match(clusters, mapping, workers)), mapping)

    found = matched(scenes)
    if found.points.inliers.mean() <= 1 / 2 and (logarithms := as_radar(scenes)):
        found = max(found, matched(logarithms), key=lambda each: each.points.inliers.sum())
    # Still ground that lies within a tenth of a pixel of its start needs no second match.
    shifts = (found.points.reference - mapping.forward(found.points.moving))[:, found.points.inliers]
    shifts = shifts[:, np.hypot(*shifts) < APART_PX * found.matcher.pair.pixel_px]
    if not shifts.size:
        return found
    return found._replace(mapping=mapping.followed_by(Polynomial.shift(np.median(shifts, 1))))
