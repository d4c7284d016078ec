"""A scene's solution from its place in an adjusted network."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fbmreg.fitting.uncertainty import circular_error, rms
from fbmreg.geometry.coverage import valid_positions
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import jacobian
from fbmreg.network.adjustment import Adjusted
from fbmreg.pipeline.assess import error_map_of, rounded
from fbmreg.pipeline.locate import header_error
from fbmreg.records.accuracy import Accuracy
from fbmreg.records.mapping import MappingRecord, ReliefRecord
from fbmreg.records.settings import Settings
from fbmreg.records.stages import NetworkRecord, table_of
from fbmreg.records.table import Table
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.solutions import Solution
from fbmreg.scenes.terrain import plan_terrain
from fbmreg.tiepoints import TiePoints

_LEAST_POSITIONS = 100


@dataclass(frozen=True)
class Placing:
    """What the network says of one scene.

    Attributes:
        adjusted: Its mapping, with its error.
        is_source: Whether it was the moving image of the first link of its chain.
        moved_px: The RMS by which ground lies apart from the mapping, added up along that chain.
        record: Its links, for the solution.
        warnings: About them.
    """

    adjusted: Adjusted
    is_source: bool
    moved_px: float
    record: NetworkRecord
    warnings: list[str]


def joint_solution(scenes: Scenes, settings: Settings, placing: Placing, pair: Solution) -> tuple[Solution, Mapping]:
    """The scene's solution and its mapping. The tie points and the fit are those of `pair`, its chain's first link."""
    mapping, relief = _with_relief(scenes, settings, placing.adjusted.mapping, pair)
    box, own = scenes.moving.image.box, pair.mapping.without_relief()
    # From the pixels that the pair's errors are given in, to the reference's.
    slope = jacobian(mapping.level.forward, box.middle)
    slope = slope @ np.linalg.inv(jacobian(own.level.forward, box.middle)) if placing.is_source else slope

    def moved(pixels: np.ndarray) -> np.ndarray:
        """The squared displacement, which lies where the pair saw it, if it saw any."""
        if not pair.accuracy.moved_px or pair.error_map is None:
            return np.full(pixels.shape[1], placing.moved_px**2)
        seen = pair.error_map.at(pixels if placing.is_source else np.nan_to_num(own.inverse(pixels)))
        return (
            np.maximum(seen**2 - (pair.accuracy.still_rms_px or 0) ** 2, 0)
            * (placing.moved_px / pair.accuracy.moved_px) ** 2
        )

    points, fit = _carried(pair, placing.is_source, mapping, slope), pair.fit
    if not placing.is_source:
        swapped = {"reference_noise": fit.moving_noise, "moving_noise": fit.reference_noise}
        fit = fit.model_copy(update=swapped | {"moving_sample_px": fit.reference_sample_px, "fragments": len(points)})
    curved = "homography" if mapping.correction.perspective else "polynomial"
    model = "local" if mapping.field else curved if mapping.correction.degree > 1 else placing.adjusted.model.name
    partner = placing.record.chain[0]
    solution = Solution(
        header_error=header_error(mapping, scenes.moving.record.grid),
        warnings=[each if len(placing.record.chain) == 1 else f"against {partner}: {each}" for each in pair.warnings]
        + placing.warnings,
        reference=scenes.reference.record,
        moving=scenes.moving.record,
        settings=settings,
        mapping=MappingRecord.of(mapping, relief),
        coarse=pair.coarse,
        accuracy=_accuracy(scenes, placing, mapping, pair.accuracy, points),
        fit=fit.model_copy(update={"model": model, "held_out_px": {}}),
        error_map=error_map_of(lambda pixels: placing.adjusted.variances(pixels) + moved(pixels) / 2, box),
        tiepoints=Table.of(points).rows(),
        network=placing.record,
    )
    return solution, mapping


def _with_relief(
    scenes: Scenes, settings: Settings, level: Mapping, pair: Solution
) -> tuple[Mapping, ReliefRecord | None]:
    """The network maps ground at height zero. The relief goes on top, with the camera that the link had."""
    terrain, found = plan_terrain(scenes, settings)[0], pair.mapping.relief
    if terrain is None:
        return level, None
    settled, record, _ = terrain.settle(level)
    assert settled.relief is not None
    camera = settled.relief.camera
    if found:
        camera = replace(camera, look_deg=found.look_angle_deg, column_m=found.column_m)
        record = record.model_copy(update={"look_angle_deg": camera.look_deg, "column_m": camera.column_m})
    return replace(level, relief=replace(settled.relief, camera=camera)), record


def _carried(pair: Solution, is_source: bool, mapping: Mapping, slope: np.ndarray) -> TiePoints:
    """The pair's tie points, with their residuals about the scene's own mapping."""
    points = table_of(pair).tie_points(mapping.placement)
    if not is_source:
        expected = pair.mapping.without_relief().forward(points.moving)
        points = replace(
            points, moving=np.where(np.isnan(points.reference), expected, points.reference), residuals=-points.residuals
        )
    residuals = slope @ points.residuals
    reference = mapping.forward(points.moving) + residuals
    return replace(points, reference=reference, residuals=residuals, covariance=slope @ points.covariance @ slope.T)


def _accuracy(scenes: Scenes, placing: Placing, mapping: Mapping, own: Accuracy, points: TiePoints) -> Accuracy:
    """Over the overlap with the reference, or over all of a scene that has none."""
    reference, adjusted = scenes.reference.record.grid, placing.adjusted
    footprint = np.concatenate(
        [valid_positions(scenes.moving.unmasked, scenes.moving.image.box), points.moving[:, :1]], 1
    )
    inside = reference.box.holds(mapping.level.forward(footprint))
    still = adjusted.variances(footprint[:, inside] if inside.sum() >= _LEAST_POSITIONS else footprint)
    total, pixel_m = still + placing.moved_px**2 / 2, reference.pixel_m(mapping.level.forward(footprint.mean(1)))
    sizes = {"model_rms": rms(total)} | {f"ce{n}": circular_error(total, n / 100) for n in (90, 95)}
    figures = {f"{name}_m": pixel_m and size * pixel_m for name, size in sizes.items()}
    # The network carries one covariance, which is shared out as the scene's own link has it.
    parts = np.array([own.sampling_px, own.bias_px, own.shared_px])
    parts *= math.sqrt(max(rms(still) ** 2 - adjusted.other_variance, 0)) / np.linalg.norm(parts)
    sizes |= dict(zip(("sampling", "bias", "shared"), parts.tolist(), strict=True))
    sizes |= {"structure": math.sqrt(adjusted.other_variance), "moved": placing.moved_px, "still_rms": rms(still)}
    sizes |= {"footprint_rms": math.hypot(rms(adjusted.variances(footprint)), placing.moved_px)}
    sizes |= {"residual_rms": rms(points.residuals[:, points.inliers] ** 2)}
    figures |= {f"{name}_px": size for name, size in sizes.items()}
    return own.model_copy(update={name: size and rounded(size) for name, size in figures.items()})
