"""From a coarse mapping to a registration on still ground: refine it, check it, and give it its accuracy."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.locate import confirm
from fbmreg.fine_stage.noise import Noise
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.advice import advising, may_need_dem
from fbmreg.pipeline.assess import assess
from fbmreg.pipeline.other_bands import notices_about_bands, offsets_of_bands
from fbmreg.pipeline.refine import Refinement, refine
from fbmreg.pipeline.resolution import find_samplings
from fbmreg.pipeline.unlike import by_texture_or_edges
from fbmreg.pipeline.verdict import notices_about
from fbmreg.records.accuracy import Fit, NoiseRecord
from fbmreg.records.base import rounded
from fbmreg.records.settings import Settings
from fbmreg.records.table import Table
from fbmreg.results.budget import ErrorBudget
from fbmreg.results.registration import CoarseRegistration, Registration
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.terrain import with_rescaled_camera
from fbmreg.sensor.sampling import Samplings
from fbmreg.tiepoints import GROUPS

_OUTVOTING = 0.3  # so many moved points for each inlier could outvote the still ground among the coarse patches


class Solved(NamedTuple):
    """A registration, with the working that the measurement of motion goes on from."""

    registration: Registration
    refinement: Refinement
    budget: ErrorBudget


def solve(scenes: Scenes, start: CoarseRegistration, workers: Workers) -> Solved:
    """The fine stage, under the start's settings. It follows no moving ground."""
    settings = start.settings
    images = scenes.reference.image, scenes.moving.image
    gains = scenes.reference.unmasked.reading.gain, scenes.moving.unmasked.reading.gain
    given_noise = {
        "ref_noise": settings.ref_noise and _scaled(*settings.ref_noise, gains[0]),
        "noise": settings.noise and _scaled(*settings.noise, gains[1]),
    }
    samplings = find_samplings(*images, start.mapping, settings)

    def refine_with(chosen: Settings) -> Refinement:
        refine_from = partial(
            refine,
            *images,
            samplings=samplings,
            settings=chosen,
            workers=workers,
            coarse_residual_px=start.coarse.residual_rms_px,
            speckled=(scenes.reference.is_radar, scenes.moving.is_radar),
        )
        refined = refine_from(start.mapping)
        better = with_rescaled_camera(refined.fit.mapping, start.reference.grid, start.moving.grid)
        return refine_from(better) if better else refined

    with advising(scenes, settings):
        refined = by_texture_or_edges(refine_with, settings.model_copy(update=given_noise))
    fit = refined.fit
    if fit.points.moved.sum() < _OUTVOTING * fit.points.inliers.sum():
        confirm(*images, start.mapping, fit.mapping, np.random.default_rng(settings.seed), samplings)
    budget, error_map = assess(fit, scenes.moving.unmasked, scenes.reference.record.grid)
    accuracy = budget.accuracy()
    notices = [*start.notices, *refined.notices, *notices_about(accuracy, fit, may_need_dem(scenes, settings))]
    if not settings.each_band:
        notices += notices_about_bands(scenes.moving, offsets_of_bands(scenes.moving, fit.points, settings, workers))
    if not refined.matcher.estimator.traits.is_calibrated:
        text = f"{settings.estimator} has no bound on its error, so the errors come from its residuals alone"
        notices.append(Notice(Code.ERRORS_FROM_RESIDUALS, text))
    registration = Registration(
        reference=scenes.reference.record,
        moving=scenes.moving.record,
        settings=settings,
        mapping=fit.mapping,
        coarse=start.coarse,
        notices=tuple(notices),
        accuracy=accuracy,
        error_map=error_map,
        fit=_described(refined, gains, samplings),
        table=Table.of(fit.points),
    )
    return Solved(registration, refined, budget)


def _described(refined: Refinement, gains: tuple[float, float], samplings: Samplings) -> Fit:
    fit = refined.fit
    by_group = np.sqrt(fit.choice.factors.prod(0))
    return Fit(
        model=fit.choice.name,
        passes=refined.passes,
        estimator=refined.matcher.options.estimator,
        fragment_px=refined.matcher.options.fragment_px,
        fragments=len(fit.points),
        inliers=int(fit.points.inliers.sum()),
        error_factor=rounded(np.median(by_group[fit.points.groups[fit.points.inliers]])),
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
