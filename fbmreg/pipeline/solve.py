"""From a coarse mapping to a solution: refine it, check it, and record it with its accuracy."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.locate import confirm
from fbmreg.fine_stage.noise import Noise
from fbmreg.geometry.mapping import Mapping
from fbmreg.pipeline.advice import advising, may_need_dem
from fbmreg.pipeline.assess import assess, rounded
from fbmreg.pipeline.locate import header_error
from fbmreg.pipeline.other_bands import offsets_of_bands, warnings_about_bands
from fbmreg.pipeline.refine import Refinement, refine
from fbmreg.pipeline.resolution import find_samplings
from fbmreg.pipeline.unlike import by_texture_or_edges
from fbmreg.pipeline.verdict import warnings_about
from fbmreg.records.accuracy import Fit, NoiseRecord
from fbmreg.records.mapping import MappingRecord
from fbmreg.records.settings import Settings
from fbmreg.records.stages import CoarseResult, with_table
from fbmreg.records.table import Table
from fbmreg.scenes.heights import shaded_as_in
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.solutions import Solution
from fbmreg.scenes.terrain import with_true_columns
from fbmreg.tiepoints import GROUPS

_OUTVOTING = 0.3  # so many moved points for each inlier could outvote the still ground among the coarse patches


def find_solution(
    scenes: Scenes, start: CoarseResult, mapping: Mapping, settings: Settings, workers: Workers
) -> tuple[Solution, Mapping]:
    """Refine a coarse mapping, and say how accurate the result is.

    Args:
        scenes: The reference and the moving image.
        start: What the coarse stage recorded.
        mapping: Its mapping, with any relief in it.
        settings: The estimator, the model and the fragments.
        workers: The threads to match on.

    Returns:
        The solution and its mapping. It has not yet been held against `max_error`: see `require_accuracy`.

    Raises:
        RegistrationError: The tie points support no mapping.
    """
    follows = settings.moving_ground == "follow"
    solution, refined = solve(scenes, start, mapping, settings, workers, follows)
    mapping = refined.fit.mapping
    if follows:  # most runs need none of what this and the next import
        from fbmreg.pipeline.motion import following, measure_motion

        solution, mapping = following(solution, mapping, measure_motion(scenes, solution, refined, workers))
    return for_each_band(solution, scenes, workers), mapping


def for_each_band(solution: Solution, scenes: Scenes, workers: Workers) -> Solution:
    """With a mapping for every band, if its settings ask for that."""
    if not solution.settings.each_band:
        return solution
    from fbmreg.pipeline.each_band import with_each_band

    return with_each_band(solution, scenes.moving, solution.settings, workers)


def solve(
    scenes: Scenes, start: CoarseResult, mapping: Mapping, settings: Settings, workers: Workers, is_tracked: bool
) -> tuple[Solution, Refinement]:
    """As `find_solution`, but it follows no moving ground. `is_tracked` says that this will be measured next."""
    scenes, relief = shaded_as_in(start, scenes, settings), start.mapping.relief
    estimated = relief is not None and relief.look_angle_source == "estimated"
    gains = scenes.reference.unmasked.reading.gain, scenes.moving.unmasked.reading.gain
    given_noise = {
        "ref_noise": settings.ref_noise and _scaled(*settings.ref_noise, gains[0]),
        "noise": settings.noise and _scaled(*settings.noise, gains[1]),
    }
    images = scenes.reference.image, scenes.moving.image
    samplings = find_samplings(*images, mapping, settings)

    def refine_with(chosen: Settings) -> Refinement:
        refine_from = partial(
            refine,
            *images,
            samplings=samplings,
            settings=chosen,
            workers=workers,
            coarse_residual_px=start.coarse.residual_rms_px,
            find_look_angle=estimated,
            speckled=(scenes.reference.is_radar, scenes.moving.is_radar),
        )
        refined = refine_from(mapping)
        better = with_true_columns(refined.fit.mapping, start.reference.grid, start.moving.grid)
        return refine_from(better) if better else refined

    with advising(scenes, settings):
        refined = by_texture_or_edges(refine_with, settings.model_copy(update=given_noise))
    fit, warnings = refined.fit, [*start.warnings, *refined.warnings]
    if fit.points.moved.sum() < _OUTVOTING * fit.points.inliers.sum():
        confirm(*images, mapping, fit.mapping, np.random.default_rng(settings.seed), samplings)
    if relief and fit.mapping.relief:
        camera = fit.mapping.relief.camera
        relief = relief.model_copy(update={"look_angle_deg": camera.look_deg, "column_m": camera.column_m})
        if estimated:
            warnings.append(
                f"no look angle was given, so it was estimated from the tie points: {camera.look_deg:+.2f} deg"
            )
    accuracy, error_map = assess(fit, scenes.moving.unmasked, scenes.reference.record.grid)
    warnings += warnings_about(accuracy, fit, may_need_dem(scenes, settings), is_tracked)
    if not settings.each_band:
        warnings += warnings_about_bands(scenes.moving, offsets_of_bands(scenes.moving, fit.points, settings, workers))
    if (estimator := refined.matcher.estimator).needs_likeness and not estimator.has_bound:
        warnings.append(f"{settings.estimator} has no bound on its error, so the errors come from its residuals alone")
    by_group = np.sqrt(fit.choice.factors.prod(0))
    solution = Solution(
        header_error=header_error(fit.mapping, start.moving.grid),
        warnings=warnings,
        reference=scenes.reference.record,
        moving=scenes.moving.record,
        settings=settings,
        mapping=MappingRecord.of(fit.mapping, relief),
        coarse=start.coarse,
        accuracy=accuracy,
        fit=Fit(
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
        ),
        error_map=error_map,
        tiepoints=[],
    )
    return with_table(solution, Table.of(fit.points)), refined


def _scaled(independent: float, dependent: float, gain: float) -> tuple[float, float]:
    """The two terms of Eq. 10, for values that are multiplied by `gain`."""
    return independent * gain, dependent * math.sqrt(gain)


def _in_file_units(noise: Noise, gain: float) -> NoiseRecord:
    independent, dependent = _scaled(noise.independent_std, noise.dependent_std, 1 / gain)
    return NoiseRecord(independent_std=independent, dependent_std=dependent)
