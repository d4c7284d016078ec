"""From a coarse mapping to a registration on still ground: refine the candidates, decide, and give the accuracy."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.evidence.decision import decide
from fbmreg.fine_stage.noise import Noise
from fbmreg.fitting.fit import MappingFit
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.candidates import Refined, Weighed, refine_candidates
from fbmreg.pipeline.other_bands import notices_about_bands, offsets_of_bands
from fbmreg.pipeline.refine import Refinement
from fbmreg.pipeline.refusals import refusal_of
from fbmreg.pipeline.resolution import find_samplings
from fbmreg.pipeline.warnings import notices_about
from fbmreg.pipeline.witnesses import with_witnesses
from fbmreg.records.accuracy import Fit, NoiseRecord
from fbmreg.records.base import rounded
from fbmreg.records.settings import Settings
from fbmreg.records.table import Table
from fbmreg.results.budget import ErrorBudget
from fbmreg.results.registration import CoarseRegistration, Registration
from fbmreg.scenes.scene import Scenes
from fbmreg.sensor.sampling import Samplings
from fbmreg.tiepoints import GROUPS


class Solved(NamedTuple):
    """A registration, with the working that the measurement of motion goes on from."""

    registration: Registration
    refinement: Refinement
    budget: ErrorBudget
    scenes: Scenes  # as they were matched


def solve(scenes: Scenes, start: CoarseRegistration, workers: Workers) -> Solved:
    """The fine stage, under the start's settings. It follows no moving ground."""
    return concluded(start, *weigh(scenes, start, workers), workers)


def weigh(scenes: Scenes, start: CoarseRegistration, workers: Workers) -> tuple[Weighed, Samplings]:
    """Every candidate, refined and widened by its witnesses, and each image's true resolution."""
    settings = start.settings
    samplings = find_samplings(scenes.reference.image, scenes.moving.image, start.mapping, settings)
    with advising(scenes, settings):
        weighed = refine_candidates(scenes, start, with_matched_noise(settings, scenes), samplings, workers)
    return replace(weighed, refined=[with_witnesses(each, weighed.refined) for each in weighed.refined]), samplings


def with_matched_noise(settings: Settings, scenes: Scenes) -> Settings:
    """With any noise that the user gave in the units that are matched."""
    gains = scenes.reference.unmasked.reading.gain, scenes.moving.unmasked.reading.gain
    given_noise = {
        "ref_noise": settings.ref_noise and _scaled(*settings.ref_noise, gains[0]),
        "noise": settings.noise and _scaled(*settings.noise, gains[1]),
    }
    return settings.model_copy(update=given_noise)


def concluded(start: CoarseRegistration, weighed: Weighed, samplings: Samplings, workers: Workers) -> Solved:
    """The best candidate as a registration, with its warnings.

    Raises:
        RegistrationError: The verdict is a refusal.
    """
    settings, scenes = start.settings, weighed.refined[0].candidate.scenes
    verdict = decide(weighed.evidence())
    best = weighed.refined[verdict.best]
    found = _registration(best, start, samplings)
    if verdict.refusal:
        with advising(scenes, settings):
            raise refusal_of(verdict, weighed, found)
    assert found and best.assessment
    notices = [*start.notices, *notices_about(found, best, weighed, verdict)]
    if not settings.each_band:
        offsets = offsets_of_bands(scenes.moving, best.refinement.points, settings, workers)
        notices += notices_about_bands(scenes.moving, offsets)
    return Solved(
        replace(found, notices=tuple(notices)), best.refinement, best.assessment.budget, best.candidate.scenes
    )


def _registration(best: Refined, start: CoarseRegistration, samplings: Samplings) -> Registration | None:
    if (assessment := best.assessment) is None:
        return None
    return Registration(
        reference=assessment.scenes.reference.record,
        moving=assessment.scenes.moving.record,
        settings=start.settings,
        mapping=assessment.fit.mapping,
        coarse=start.coarse,
        notices=start.notices,
        accuracy=assessment.budget.accuracy(),
        error_map=assessment.error_map(),
        fit=_described(assessment.fit, best.refinement, assessment.scenes, samplings),
        table=Table.of(assessment.fit.points),
    )


def _described(fit: MappingFit, refined: Refinement, scenes: Scenes, samplings: Samplings) -> Fit:
    gains = [1 if scene.logarithm else scene.unmasked.reading.gain for scene in (scenes.reference, scenes.moving)]
    by_group = np.sqrt(fit.choice.factors.prod(0))
    return Fit(
        model=fit.choice.name,
        passes=refined.passes,
        estimator=refined.matcher.options.estimator,
        fragment_px=refined.matcher.options.fragment_px,
        fragments=len(fit.points),
        inliers=int(fit.points.inliers.sum()),
        error_factor=rounded(fit.error_factor),
        group_factors=dict(zip(GROUPS, map(rounded, by_group), strict=True)),
        reference_noise=_in_file_units(refined.matcher.noise[0], gains[0]),
        moving_noise=_in_file_units(refined.matcher.noise[1], gains[1]),
        reference_sample_px=samplings[0].pixels,
        moving_sample_px=samplings[1].pixels,
        held_out_px={name: rounded(miss) for name, miss in fit.choice.held_out_px.items()},
    )


def _scaled(independent: float, dependent: float, gain: float) -> tuple[float, float]:
    """The two terms of Eq. 10, for values that are multiplied by `gain`."""
    return independent * gain, dependent * math.sqrt(gain)


def _in_file_units(noise: Noise, gain: float) -> NoiseRecord:
    independent, dependent = _scaled(noise.independent_std, noise.dependent_std, 1 / gain)
    return NoiseRecord(independent_std=independent, dependent_std=dependent)
