"""A scene's registration from its place in an adjusted network."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.coverage import valid_positions
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import jacobian
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.warnings import where
from fbmreg.records.accuracy import Accuracy
from fbmreg.records.settings import Settings
from fbmreg.records.table import Table
from fbmreg.results.budget import LEAST_POSITIONS, ErrorBudget, error_map_of
from fbmreg.results.registration import Registration
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.terrain import plan_terrain
from fbmreg.series.flow import Flowing
from fbmreg.series.placing import Placing
from fbmreg.tiepoints import Status, TiePoints


def joint_registration(scenes: Scenes, settings: Settings, placing: Placing, pair: Registration) -> Registration:
    """The tie points and the fit are those of `pair`, the first link of the scene's chain."""
    if settings.model != "local":
        placing = placing.on_still_ground(scenes.are_placed, settings.seed)
    mapping = _with_relief(scenes, settings, placing.adjusted.mapping, pair)
    box = scenes.moving.image.box
    own = pair.mapping.without_relief
    # From the pixels that the pair's errors are given in, to the reference's.
    slope = jacobian(mapping.smooth.forward, box.middle)
    slope = slope @ np.linalg.inv(jacobian(own.smooth.forward, box.middle)) if placing.is_source else slope

    def moved(pixels: np.ndarray) -> np.ndarray:
        """The squared displacement, which lies where the pair saw it, if it saw any."""
        if not pair.accuracy.moved_px or pair.error_map is None:
            return np.full(pixels.shape[1], placing.moved_px**2)
        seen = pair.error_map.at(pixels if placing.is_source else np.nan_to_num(own.inverse(pixels)))
        scale = placing.moved_px / pair.accuracy.moved_px
        return np.maximum(seen**2 - (pair.accuracy.still_rms_px or 0) ** 2, 0) * scale**2

    points = _carried(pair, placing.is_source, mapping, slope, placing.flowing)
    budget = _budget(scenes, placing, mapping, pair.accuracy, points)
    fit = pair.fit
    if not placing.is_source:
        swapped = {"reference_noise": fit.moving_noise, "moving_noise": fit.reference_noise}
        fit = fit.model_copy(update=swapped | {"moving_sample_px": fit.reference_sample_px, "fragments": len(points)})
    is_affine = mapping.correction.model == "affine"
    model = "local" if mapping.field else placing.adjusted.model.name if is_affine else mapping.correction.model
    against = f"against {placing.record.chain[0]}: " * (len(placing.record.chain) > 1)
    notices = [*placing.notices, *_about_flow(placing.flowing, points, budget)]
    return Registration(
        reference=scenes.reference.record,
        moving=scenes.moving.record,
        settings=settings,
        mapping=mapping,
        coarse=pair.coarse,
        notices=(*(Notice(code, against + text) for code, text in pair.notices), *notices),
        accuracy=budget.accuracy(),
        error_map=error_map_of(
            lambda pixels: placing.adjusted.variances(pixels) + _with_flow(placing, moved(pixels), pixels) / 2, box
        ),
        fit=fit.model_copy(update={"model": model, "held_out_px": {}}),
        table=Table.of(points),
        network=placing.record,
    )


def _with_relief(scenes: Scenes, settings: Settings, level: Mapping, pair: Registration) -> Mapping:
    """The network maps level ground. The relief goes on top, with the camera that the link had."""
    if pair.mapping.relief and pair.mapping.relief.camera.acts_on == "mapped":  # then the link is with the reference
        return replace(level, relief=pair.mapping.relief)
    terrain = plan_terrain(scenes, settings)[0]
    relief = terrain.settle(level).relief if terrain else None
    if relief and pair.mapping.relief:
        relief = replace(relief, camera=pair.mapping.relief.camera)
    return replace(level, relief=relief)


def _carried(
    pair: Registration, is_source: bool, mapping: Mapping, slope: np.ndarray, flowing: Flowing | None
) -> TiePoints:
    """The pair's tie points, with their residuals about the scene's own mapping."""
    points = pair.points
    if not is_source:
        expected = pair.mapping.without_relief.forward(points.moving)
        matched = np.where(np.isnan(points.reference), expected, points.reference)
        points = replace(points, moving=matched, residuals=-points.residuals)
    residuals = slope @ points.residuals
    if flowing:
        residuals = residuals + (flow := flowing.displacements(points.moving))
        status = points.status.copy()
        status[points.inliers & (np.hypot(*flow) > flowing.apart_px)] = Status.MOVED
        points = replace(points, status=status)
    reference = mapping.forward(points.moving) + residuals
    return replace(points, reference=reference, residuals=residuals, covariance=slope @ points.covariance @ slope.T)


def _with_flow(placing: Placing, moved: np.ndarray | float, pixels: np.ndarray) -> np.ndarray:
    """The squared displacement at pixels (2, n): what the links set apart, or what added up along them."""
    flow = placing.flowing.displacements(pixels) if placing.flowing else np.zeros(pixels.shape)
    return np.maximum(moved, np.sum(flow**2, 0))


def _about_flow(flowing: Flowing | None, points: TiePoints, budget: ErrorBudget) -> Iterator[Notice]:
    if flowing:
        place = where(points.moving[:, points.moved] if points.moved.any() else points.moving)
        seen = f"{budget.moving_share:.0%} of the overlap, {place}, moves a little from each date to the next"
        still = f"still ground is good to {budget.still_rms_px:.2g} px"
        yield Notice(Code.GROUND_MOVED, f"{seen}, as ice would; the claimed error and its map include it, and {still}")


def _budget(scenes: Scenes, placing: Placing, mapping: Mapping, own: Accuracy, points: TiePoints) -> ErrorBudget:
    """Over the overlap with the reference, or over all of a scene that has none."""
    reference = scenes.reference.record.grid
    adjusted = placing.adjusted
    valid = valid_positions(scenes.moving.unmasked, scenes.moving.image.box)
    footprint = np.concatenate([valid, points.moving[:, :1]], 1)
    inside = reference.box.holds(mapping.level.forward(footprint))
    overlap = footprint[:, inside] if inside.sum() >= LEAST_POSITIONS else footprint
    still = adjusted.variances(overlap)
    structure = float(adjusted.structure_variances(overlap).mean())
    moved, all_moved = (_with_flow(placing, placing.moved_px**2, each) for each in (overlap, footprint))
    moving_share = own.moving_share
    if flowing := placing.flowing:
        moving_share = max(moving_share or 0, np.mean(np.hypot(*flowing.displacements(overlap)) > flowing.apart_px))
    # The network carries one covariance, which is shared out as the scene's own link has it.
    parts = np.array([own.sampling_px, own.bias_px, own.shared_px])
    parts *= math.sqrt(max(rms(still) ** 2 - structure, 0)) / np.linalg.norm(parts)
    return ErrorBudget(
        variances=still + moved / 2,
        pixel_m=reference.pixel_m(mapping.level.forward(footprint.mean(1))),
        sampling_px=parts[0],
        structure_px=math.sqrt(structure),
        bias_px=parts[1],
        shared_px=parts[2],
        moved_px=math.sqrt(moved.mean()),
        residual_rms_px=rms(points.residuals[:, points.inliers] ** 2),
        footprint_rms_px=rms(adjusted.variances(footprint) + all_moved / 2),
        moving_share=moving_share,
        unchecked_share=own.unchecked_share,
    )
