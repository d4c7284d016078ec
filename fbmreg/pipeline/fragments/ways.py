"""The ways to match fragments. Each is refined by the same code, and the next is tried only while the best is poor."""

import logging
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.estimators.registry import estimator_named
from fbmreg.evidence.decision import MOST_ERROR_PX
from fbmreg.fine_stage.verified import VerifiedGround
from fbmreg.fitting.calibration import FARTHEST_PX
from fbmreg.fitting.uncertainty import Errors, rms
from fbmreg.geometry.mapping import Mapping
from fbmreg.pipeline.fragments.refine import Refinement, refine
from fbmreg.records.settings import Settings
from fbmreg.results.registration import CoarseRegistration
from fbmreg.scenes.radar import as_radar
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.terrain import with_rescaled_camera
from fbmreg.sensor.sampling import Samplings

_log = logging.getLogger(__name__)

_ENOUGH_INLIERS = 100  # with fewer, a claim must be the smaller to be believed
_FEW_INLIERS = 30  # a handful that agree closely may have been picked by luck, so their claim counts for less
_LARGER = 5 / 3  # the side of a fragment that holds nearly three times the pixels
_LEAST_NEAR = 1 / 12  # the share of the matches that must bear a start out


@dataclass(frozen=True)
class Way:
    """A start, and how to match from it. `source` is for people."""

    source: str
    scenes: Scenes
    mapping: Mapping
    settings: Settings


@dataclass(frozen=True)
class Refined:
    """A way after its refinement, to be judged at `positions`, (2, n) moving pixels. Errors are in reference pixels."""

    way: Way
    refinement: Refinement
    positions: np.ndarray

    @cached_property
    def errors(self) -> Errors | None:
        """None where there is no fit."""
        fit = self.refinement.fit
        return fit.errors_at(self.positions) if fit else None

    @property
    def error_px(self) -> float:
        return rms(self.errors.total) if self.errors else math.inf

    @property
    def systematic_px(self) -> float:
        """The part of that which more fragments would not lower."""
        return rms(self.errors.shared + self.errors.structure) if self.errors else math.inf

    @property
    def cautious_error_px(self) -> float:
        """The fewer of the fragments agree, the less their claim can be relied on."""
        return self.error_px / math.sqrt(self.refinement.points.inliers.mean() or 1)

    @property
    def has_left_its_start(self) -> bool:
        """Whether the fragments bear out the start nowhere. It was poor, or they have locked onto an artefact."""
        fit, matched = self.refinement.sound_fit, self.refinement.matched
        if fit is None:
            return False
        gaps = np.hypot(*(matched.reference - self.way.mapping.forward(matched.moving)))[matched.inliers]
        return bool(np.mean(gaps < FARTHEST_PX * fit.options.pixel_px) < _LEAST_NEAR)

    @cached_property
    def is_good(self) -> bool:
        """Whether no other way need be tried."""
        fit, inliers = self.refinement.sound_fit, self.refinement.points.inliers
        if fit is None or self.has_left_its_start:
            return False
        # Where most fragments match, what error is left is the ground's, and another way could only hide it.
        if inliers.mean() > 1 / 2 and self.refinement.matcher.estimator.traits.fallback is not None:
            return True
        return self.error_px < MOST_ERROR_PX * fit.options.pixel_px * min(inliers.sum() / _ENOUGH_INLIERS, 1)


def try_ways(
    scenes: Scenes,
    start: CoarseRegistration,
    settings: Settings,
    samplings: Samplings,
    workers: Workers,
    ground: VerifiedGround | None = None,
) -> list[Refined]:
    """Every way that was tried, the best first.

    Args:
        scenes: The two images.
        start: What the coarse stage found.
        settings: The start's, with any noise in the units that are matched.
        samplings: Each image's true resolution.
        workers: The threads to match on.
        ground: Of the moving image, if no other is to be matched.
    """

    def refined(way: Way, positions: np.ndarray | None = None) -> Refined:
        _log.info("matching fragments from %s", way.source)
        reference, moving = way.scenes.reference, way.scenes.moving
        refinement = refine(
            reference.image,
            moving.image,
            way.mapping,
            way.settings,
            workers,
            coarse_residual_px=start.coarse.residual_rms_px,
            samplings=samplings,
            speckled=(reference.is_radar, moving.is_radar),
            ground=ground,
        )
        return Refined(way, refinement, refinement.points.moving if positions is None else positions)

    def from_other_start(way: Way) -> Way | None:
        moves = (
            replace(way, source=name, mapping=start.mapping.followed_by(move)) for name, move in start.alternatives
        )
        return next(moves, None)

    first = refined(Way(start.coarse.method, scenes, start.mapping, settings))
    fit = first.refinement.sound_fit
    if fit and (rescaled := with_rescaled_camera(fit.mapping, start.reference.grid, start.moving.grid)):
        first = refined(replace(first.way, mapping=rescaled))
    tried = [first]
    # Each changes one thing in the best way by the estimator that was asked for.
    for change in (from_other_start, _as_radar, _by_edges, _in_larger_fragments):
        if tried[0].is_good:
            break
        base = next(each for each in tried if each.way.settings.estimator == settings.estimator)
        if way := change(base.way):
            tried = sorted([*tried, refined(way, first.positions)], key=rank)
    return tried


def rank(refined: Refined) -> tuple[bool, bool, float, float]:
    """The least is the best: beyond chance, settled, and with the smallest claim that can be relied on."""
    refinement = refined.refinement
    if not refinement.is_beyond_chance:
        return True, True, refinement.log10_false_alarms, 0
    reliance = math.sqrt(min(refinement.points.inliers.sum() / _FEW_INLIERS, 1))
    return False, not refinement.is_settled, refined.error_px / reliance, refinement.log10_false_alarms


def _as_radar(way: Way) -> Way | None:
    scenes = as_radar(way.scenes)
    return replace(way, source="the logarithms", scenes=scenes) if scenes else None


def _in_larger_fragments(way: Way) -> Way | None:
    """Where the images share little, a match needs more pixels. A size that the user set stands."""
    settings = way.settings
    traits = estimator_named(settings.estimator).traits
    if settings.fragment_px != Settings().fragment_px or settings.ref_fragment_px or not traits.fallback:
        return None
    changes = {
        "fragment_px": round(_LARGER * settings.fragment_px),
        "max_fragments": max(settings.max_fragments // 2, 20),
    }
    return replace(way, source="larger fragments", settings=settings.model_copy(update=changes))


def _by_edges(way: Way) -> Way | None:
    """Unlike sensors share their edges where they share no texture."""
    settings = way.settings
    fallback = estimator_named(settings.estimator).traits.fallback
    if not (fallback and settings.try_edges):
        return None
    return replace(way, source="edges", settings=settings.model_copy(update={"estimator": fallback}))
