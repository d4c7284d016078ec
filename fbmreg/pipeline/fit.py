"""The fourth step: the mapping of the still ground."""

import math
from dataclasses import replace

import numpy as np

from fbmreg.datum.layers import FITTED
from fbmreg.datum.still import Segmented
from fbmreg.fitting.calibration import FARTHEST_PX, LEAST_POINTS
from fbmreg.fitting.fit import FitOptions, MappingFit, RoughFit, fit_mapping, fit_roughly
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.filters.masks import grown
from fbmreg.geometry.mapping import Mapping
from fbmreg.pipeline.fragments.refine import Refinement, fit_options
from fbmreg.pipeline.still_ground import StillGround
from fbmreg.records.settings import Settings
from fbmreg.tiepoints import Status
from fbmreg.tracking.tie_points import tie_points


def fit_still_ground(still: StillGround) -> MappingFit | None:
    """Fit to the fragments on the still ground; or if they missed most of it, to the dense field's own tie points.

    Returns:
        None if those support no mapping.
    """
    measured, parts = still.measured, still.parts
    fit = (
        _to_fragments(measured.fragments, parts, measured.settings, bool(measured.dense))
        if measured.fragments
        else None
    )
    if fit is None and measured.dense and parts.is_still.sum() >= LEAST_POINTS:
        fit = _to_field(still)
    return fit


def _to_fragments(
    fragments: Refinement, parts: Segmented, settings: Settings, has_other_points: bool
) -> MappingFit | None:
    """Their own fit, if it rests on still ground alone; or else a new one to those that do.

    Args:
        fragments: As they were matched and fitted over all the ground.
        parts: Of that ground.
        settings: The model, and what to do with moving ground.
        has_other_points: Whether to give None if they missed most of the still ground, as it lay beyond their search.
    """
    whole, points, datum = fragments.fit, fragments.matched, parts.datum
    if whole is None or datum is None or not fragments.is_beyond_chance:
        return whole
    is_all_followed = settings.model == "local" and settings.moving_ground == "auto"
    left_out = parts.is_cloud if is_all_followed else parts.left_out(settings.may_be_distorted)
    flow, mapping = parts.displacements.flow, parts.displacements.mapping
    options = fit_options(fragments.matcher, settings)
    if whole.options.witnessed:  # what the bands have shown of the error holds on any part of the ground
        options = replace(options, witnessed=whole.options.witnessed, misplacement_px=whole.options.misplacement_px)
    reach = round(options.fragment_px * fragments.matcher.pair.moving_px / 2 / flow.step[0])
    is_left_out = grown(left_out, reach)[*flow.cells(points.reference)] & points.inliers
    if not (is_left_out & fragments.points.inliers).any():
        return whole
    # Where the field has a gap, a fragment may yet have matched on another layer.
    expected = mapping.forward(points.moving)
    farthest_px = FARTHEST_PX * options.pixel_px + FITTED * datum.layer.tolerance_px
    is_left_out |= points.inliers & (np.hypot(*(points.reference - expected)) > farthest_px)
    points = points.with_status(is_left_out, Status.OUTLIER)
    if has_other_points and points.inliers.sum() < max(
        parts.is_still[*flow.cells(expected)].sum() / 3, 2 * LEAST_POINTS
    ):
        return None
    rough = fit_roughly(points, mapping, options, np.random.default_rng(settings.seed))
    return fit_mapping(rough, options) if rough else None


def _to_field(still: StillGround) -> MappingFit | None:
    measured = still.measured
    settings, dense = measured.settings, measured.dense
    assert dense is not None
    options, rng = fit_options(measured.matcher, settings), np.random.default_rng(settings.seed)
    mapping = still.parts.displacements.mapping if still.parts.datum else dense.mapping
    # The fit is only the field's zero, and finding the structure of more points would cost a tenth of the run.
    most = max(settings.max_fragments // 2, LEAST_POINTS)
    points = tie_points(dense.tracker, dense.blocks, still.parts.is_still, mapping, most)
    # A few points on a strip of rock support a shift and no more.
    if still.parts.datum is None or (options.model == "auto" and points.inliers.sum() < LEAST_POINTS):
        options = replace(options, model="shift")
    rough = fit_roughly(points, mapping, options, rng)
    if rough is None:
        return None
    fit = (options.model == "auto" and _shift_unless_proven(rough, options, rng)) or fit_mapping(rough, options)
    return _uncorrected(fit, mapping.uncorrected) if fit and settings.model == "none" else fit


def _shift_unless_proven(rough: RoughFit, options: FitOptions, rng: np.random.Generator) -> MappingFit | None:
    """Shadows and creep displace still ground in patches, and a trend of under half their size may be theirs."""
    used = rough.level[rough.level.inliers][rough.fit.inliers]
    fitted = rough.fit.correction(used.placed)
    trend_px = math.sqrt(np.var(fitted - used.placed, 1).sum())
    if trend_px > rms((used.reference - fitted) ** 2) / 2:  # the patches are only a part of that scatter
        return None
    as_shift = replace(options, model="shift")
    shifted = fit_roughly(rough.points, rough.start, as_shift, rng)
    fit = fit_mapping(shifted, as_shift) if shifted else None
    if fit and trend_px < rms(fit.errors_at(used.moving).structure) / 2:
        return replace(fit, options=options)
    return None


def _uncorrected(fit: MappingFit, header: Mapping) -> MappingFit:
    """The headers' mapping. For all that is known, the whole of the displacement may be their error."""
    residuals = fit.points.reference - header.forward(fit.points.moving)
    options = replace(fit.options, model="none", misplacement_px=rms(residuals[:, fit.points.inliers] ** 2))
    points = replace(fit.points, residuals=residuals)
    return MappingFit(options, header, replace(fit.choice, name="none", structure=None, field=None), points)
