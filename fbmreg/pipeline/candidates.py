"""The list of candidates for the fine stage: each is refined by the same code, and may add others to the list."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.estimators.registry import estimator_named
from fbmreg.evidence.decision import MOST_ERROR_PX, WRONG_LAYER, Evidence
from fbmreg.evidence.regions import AROUND
from fbmreg.evidence.still_ground import Layer, layers_of
from fbmreg.fitting.calibration import APART_PX, FARTHEST_PX
from fbmreg.geometry.mapping import Mapping
from fbmreg.pipeline.assess import Assessment
from fbmreg.pipeline.refine import Refinement, refine
from fbmreg.records.settings import Settings
from fbmreg.results.registration import CoarseRegistration
from fbmreg.scenes.radar import as_radar
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.terrain import with_rescaled_camera
from fbmreg.sensor.sampling import Samplings

_log = logging.getLogger(__name__)

_ENOUGH_INLIERS = 100  # with fewer, a claim must be the smaller to be believed
_LARGER = 5 / 3  # the side of a fragment that holds nearly three times the pixels


@dataclass(frozen=True)
class Candidate:
    """A start, and a way to match from it. Those that share a `layer` describe the same motion."""

    source: str
    scenes: Scenes
    mapping: Mapping
    settings: Settings
    layer: int = 0


@dataclass(frozen=True)
class Refined:
    """A candidate after its refinement."""

    candidate: Candidate
    refinement: Refinement

    @cached_property
    def assessment(self) -> Assessment | None:
        fit = self.refinement.fit
        return Assessment(fit, self.refinement.ground, self.candidate.scenes) if fit else None

    @property
    def error_px(self) -> float:
        """The expected error on still ground; infinite where there is no fit."""
        return self.assessment.budget.still_rms_px if self.assessment else math.inf

    @property
    def systematic_px(self) -> float:
        """The part of that which more fragments would not lower."""
        budget = self.assessment.budget if self.assessment else None
        return math.hypot(budget.shared_px, budget.structure_px) if budget else math.inf

    @property
    def cautious_error_px(self) -> float:
        """The fewer of the fragments agree, the less their claim can be relied on."""
        return self.error_px / math.sqrt(self.refinement.points.inliers.mean() or 1)

    @property
    def has_left_its_start(self) -> bool:
        """Whether the fragments bear out the start nowhere. It was poor, or they have locked onto an artefact."""
        if (fit := self.refinement.sound_fit) is None:
            return False
        matched = self.refinement.points[self.refinement.points.inliers | self.refinement.points.moved]
        gaps = np.hypot(*(matched.reference - self.candidate.mapping.forward(matched.moving)))
        return bool(np.mean(gaps < FARTHEST_PX * fit.options.pixel_px) < 1 / AROUND)

    @cached_property
    def is_good(self) -> bool:
        """Whether no other way of matching need be tried. None may replace one that saw ground lie apart."""
        if (fit := self.refinement.sound_fit) is None or self.has_left_its_start:
            return False
        inliers = self.refinement.points.inliers
        is_accurate = self.error_px < MOST_ERROR_PX * fit.options.pixel_px * min(inliers.sum() / _ENOUGH_INLIERS, 1)
        # Where most fragments match, what error is left is the ground's, and another way could only hide it.
        is_plain = inliers.mean() > 1 / 2 and self.refinement.matcher.estimator.traits.fallback is not None
        return bool(is_accurate or is_plain or fit.points.moved.any())

    def evidence(self, odds: float) -> Evidence:
        """The numbers that the verdict is reached from, given the odds of its layer."""
        refinement = self.refinement
        known = Evidence(
            refinement.log10_false_alarms, self.candidate.layer, odds, self.error_px, refinement.is_settled
        )
        if self.assessment is None:
            return known
        budget = self.assessment.budget
        contradicting = float(refinement.ground.is_contradicting(self.assessment.overlap).mean())
        matched = 1 - (budget.unchecked_share or 0) - contradicting
        return replace(known, matched=matched, contradicting=contradicting)


@dataclass(frozen=True)
class Weighed:
    """Every candidate, and the layers that they found, by their labels."""

    refined: list[Refined]
    layers: dict[int, Layer]

    def mappings(self) -> dict[int, Mapping]:
        return {label: layer.mapping for label, layer in self.layers.items()}

    def add(self, refined: Refined, others: list[Mapping]) -> Layer | None:
        """List a candidate under the layer that it ended on. The first may show another that is worth refining."""
        candidate, fit = refined.candidate, refined.refinement.sound_fit
        if fit is None:
            self.refined.append(refined)
            return None
        is_first = not self.layers
        own, *further = layers_of(
            fit, refined.refinement.ground, candidate.scenes.are_placed, np.random.default_rng(candidate.settings.seed)
        )
        near_px = max(APART_PX * fit.options.pixel_px, 2 * fit.residual_rms_px)
        self.layers.pop(candidate.layer, None)
        label = next((k for k, each in self.mappings().items() if own.distance_to(each) < near_px), candidate.layer)
        self.layers.setdefault(label, own)
        self.refined.append(
            refined if label == candidate.layer else Refined(replace(candidate, layer=label), refined.refinement)
        )
        if not (
            is_first and further and all(further[0].distance_to(each) > near_px for each in (own.mapping, *others))
        ):
            return None
        # The middle of a fast flow can pass for rigid until it is seen from the still ground, so even a layer that
        # seems far less likely is refined.
        return further[0] if further[0].odds([own]) > WRONG_LAYER**2 * own.odds(further) else None

    def evidence(self) -> list[Evidence]:
        """For each candidate, in order."""
        odds = {label: layer.odds(list(self.layers.values())) for label, layer in self.layers.items()}
        for label, layer in self.layers.items() if len(odds) > 1 else ():
            message = "layer %d: %.0f%% of the matched ground, a fringe of %.0f%%, and odds of %.2g"
            _log.info(message, label, 100 * layer.share, 100 * layer.fringe, odds[label] / sum(odds.values()))
        return [each.evidence(odds.get(each.candidate.layer, float(not odds))) for each in self.refined]


def refine_candidates(
    scenes: Scenes, start: CoarseRegistration, settings: Settings, samplings: Samplings, workers: Workers
) -> Weighed:
    """Refine the coarse stage's candidates, and all that those propose in their turn.

    Args:
        scenes: The two images.
        start: What the coarse stage found.
        settings: The start's, with any noise in the units that are matched.
        samplings: Each image's true resolution.
        workers: The threads to match on.
    """
    waiting = [Candidate(start.coarse.method, scenes, start.mapping, settings)]
    for label, (source, move) in enumerate(start.alternatives, 1):
        waiting.append(Candidate(source, scenes, start.mapping.followed_by(move), settings, label))
    weighed = Weighed([], {})
    other_ways = _other_ways(weighed.refined)
    while candidate := waiting.pop(0) if waiting else next(other_ways, None):
        _log.info("refining the candidate from %s", candidate.source)
        others = {each.layer: each.mapping for each in waiting} | weighed.mappings()
        others.pop(candidate.layer, None)
        refined = Refined(candidate, _refine(candidate, others, start.coarse.residual_rms_px, samplings, workers))
        fit = refined.refinement.sound_fit
        grids = start.reference.grid, start.moving.grid
        if fit and candidate.mapping is start.mapping and (better := with_rescaled_camera(fit.mapping, *grids)):
            waiting.insert(0, replace(candidate, mapping=better))
        elif second := weighed.add(refined, list(others.values())):
            label = len(start.alternatives) + 1
            weighed.layers[label] = second
            waiting.append(replace(candidate, source="a second layer", mapping=second.mapping, layer=label))
    return weighed


def _refine(
    candidate: Candidate, others: dict[int, Mapping], coarse_residual_px: float, samplings: Samplings, workers: Workers
) -> Refinement:
    reference, moving = candidate.scenes.reference, candidate.scenes.moving
    return refine(
        reference.image,
        moving.image,
        candidate.mapping,
        candidate.settings,
        workers,
        coarse_residual_px=coarse_residual_px,
        samplings=samplings,
        speckled=(reference.is_radar, moving.is_radar),
        others=list(others.values()),
    )


def _other_ways(refined: list[Refined]) -> Iterator[Candidate]:
    """While the best so far is poor, each way changes one thing in the best by the estimator that was asked for.

    The list grows meanwhile.
    """

    def best_of(some: Iterable[Refined]) -> Refined:
        return min(some, key=lambda each: (each.refinement.sound_fit is None, each.error_px))

    for way in (_as_radar, _by_edges, _in_larger_fragments):
        asked = refined[0].candidate.settings.estimator
        base = best_of(each for each in refined if each.candidate.settings.estimator == asked)
        if not best_of(refined).is_good and (changed := way(base.candidate)):
            yield changed


def _as_radar(candidate: Candidate) -> Candidate | None:
    scenes = as_radar(candidate.scenes)
    return replace(candidate, source="the logarithms", scenes=scenes) if scenes else None


def _in_larger_fragments(candidate: Candidate) -> Candidate | None:
    """Where the images share little, a match needs more pixels. A size that the user set stands."""
    settings = candidate.settings
    traits = estimator_named(settings.estimator).traits
    if settings.fragment_px != Settings().fragment_px or settings.ref_fragment_px or not traits.fallback:
        return None
    changes = {
        "fragment_px": round(_LARGER * settings.fragment_px),
        "max_fragments": max(settings.max_fragments // 2, 20),
    }
    return replace(candidate, source="larger fragments", settings=settings.model_copy(update=changes))


def _by_edges(candidate: Candidate) -> Candidate | None:
    """Unlike sensors share their edges where they share no texture."""
    settings = candidate.settings
    fallback = estimator_named(settings.estimator).traits.fallback
    if not (fallback and settings.try_edges):
        return None
    return replace(candidate, source="edges", settings=settings.model_copy(update={"estimator": fallback}))
