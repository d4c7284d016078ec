"""`fbmreg fine`."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fbmreg._runtime.workers import Progress, Workers
from fbmreg.coarse_stage.locate import confirm
from fbmreg.fine_stage import groups
from fbmreg.fine_stage.noise import Noise
from fbmreg.fitting.fit import TiePointFit
from fbmreg.geometry.mapping import Mapping
from fbmreg.io.outputs.atomic import check_outputs, discard
from fbmreg.io.outputs.tables import table_paths, write_csv, write_geojson
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import discard_stale, set_aside, write_stage
from fbmreg.pipeline.assess import assess, require_accuracy, rounded, warnings_about
from fbmreg.pipeline.refine import refine
from fbmreg.records.choices import RIVALS
from fbmreg.records.settings import Settings
from fbmreg.records.stages import CoarseResult, Fit, MappingRecord, NoiseRecord, Solution, TiePoint
from fbmreg.scenes.in_memory import names_behind
from fbmreg.scenes.provenance import lasting_path
from fbmreg.scenes.scene import Scenes, reopen_scenes, settings_from, stored_settings, working
from fbmreg.scenes.solutions import Keeper, stage_of, with_files
from fbmreg.scenes.terrain import load_mapping, plan_terrain, with_true_columns
from fbmreg.tiepoints import Status
from fbmreg.workflows.coarse import header_error

_RELIEF_SETTINGS = ("dem", "look_angle", "altitude_km", "raw")


def fine(
    coarse: PathLike | CoarseResult,
    output: PathLike,
    *,
    preset: str | None = None,
    config_file: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Solution:
    """Refine what `coarse` wrote or returned, and write the solution to `output` with its tie-point tables beside it.

    The settings stored in `coarse` hold unless changed here. The options and errors are those of `register`.
    """
    path = Path(output)
    if overwrite:
        set_aside(path, Solution, *names_behind(coarse, config_file))
    (start, start_path), outputs = stage_of(coarse, CoarseResult), [path, *table_paths(path)]
    stored = stored_settings(start, start_path)
    chosen = settings_from(
        with_files(settings, Keeper(path, overwrite, *settings.values())), config_file, preset, stored
    )
    with reopen_scenes(start, start_path, chosen) as scenes, working(threads, progress) as workers:
        check_outputs(outputs, scenes.inputs(chosen, start_path, config_file), overwrite)
        mapping = load_mapping(start, start_path)
        start = _with_dem_at(start, stored.dem)
        if any(getattr(chosen, key) != getattr(stored, key) for key in _RELIEF_SETTINGS):
            start, mapping = _with_new_relief(scenes, start, mapping, chosen)
        discard(outputs)
        discard_stale(path, Solution)
        solution, mapping = find_solution(scenes, start, mapping, chosen, workers)
    require_accuracy(solution, mapping)
    write_tables(path, solution, mapping)
    write_stage(path, solution)
    return solution


def _with_new_relief(
    scenes: Scenes, start: CoarseResult, mapping: Mapping, settings: Settings
) -> tuple[CoarseResult, Mapping]:
    terrain, warnings = plan_terrain(scenes, settings)
    level = mapping.with_relief(None, start.moving.grid.box)
    mapping, relief, gaps = terrain.settle(level) if terrain else (level, None, [])
    warnings = list(dict.fromkeys(start.warnings + warnings + gaps))
    return start.model_copy(update={"mapping": MappingRecord.of(mapping, relief), "warnings": warnings}), mapping


def _with_dem_at(start: CoarseResult, paths: tuple[str, ...]) -> CoarseResult:
    """With the DEM's tiles noted where they are now, which the solution will be written relative to."""
    if start.mapping.relief is None:
        return start
    tiles = [tile.model_copy(update={"path": lasting_path(path)}) for tile, path in zip(start.dem, paths, strict=True)]
    relief = start.mapping.relief.model_copy(update={"dem": tiles})
    return start.model_copy(update={"mapping": start.mapping.model_copy(update={"relief": relief})})


def find_solution(
    scenes: Scenes, start: CoarseResult, mapping: Mapping, settings: Settings, workers: Workers
) -> tuple[Solution, Mapping]:
    relief = start.mapping.relief
    estimated = relief is not None and relief.look_angle_source == "estimated"
    gains = scenes.reference.unmasked.reading.gain, scenes.moving.unmasked.reading.gain
    given_noise = {
        "ref_noise": settings.ref_noise and _scaled(*settings.ref_noise, gains[0]),
        "noise": settings.noise and _scaled(*settings.noise, gains[1]),
    }
    refine_from = partial(
        refine,
        scenes.reference.image,
        scenes.moving.image,
        settings=settings.model_copy(update=given_noise),
        workers=workers,
        coarse_residual_px=start.coarse.residual_rms_px,
        find_look_angle=estimated,
    )
    refined = refine_from(mapping)
    if better := with_true_columns(refined.fit.mapping, start.reference.grid, start.moving.grid):
        refined = refine_from(better)
    fit, warnings = refined.fit, list(start.warnings)
    confirm(scenes.reference.image, scenes.moving.image, mapping, fit.mapping, np.random.default_rng(settings.seed))
    if relief and fit.mapping.relief:
        camera = fit.mapping.relief.camera
        relief = relief.model_copy(update={"look_angle_deg": camera.look_deg, "column_m": camera.column_m})
        if estimated:
            warnings.append(
                f"no look angle was given, so it was estimated from the tie points: {camera.look_deg:+.2f} deg"
            )
    accuracy, error_map = assess(fit, scenes)
    warnings += warnings_about(accuracy, fit)
    if settings.estimator in RIVALS:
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
            fragments=len(fit.matches),
            inliers=fit.inliers,
            error_factor=rounded(np.median(by_group[fit.task.groups[fit.status == Status.INLIER]])),
            group_factors=dict(zip(groups.NAMES, map(rounded, by_group), strict=True)),
            reference_noise=_in_file_units(refined.noise[0], gains[0]),
            moving_noise=_in_file_units(refined.noise[1], gains[1]),
            held_out_px={name: rounded(miss) for name, miss in fit.choice.held_out_px.items()},
        ),
        error_map=error_map,
        tiepoints=_tie_points(fit),
    )
    return solution, fit.mapping


def _scaled(independent: float, dependent: float, gain: float) -> tuple[float, float]:
    """The two terms of Eq. 10, for values that are multiplied by `gain`."""
    return independent * gain, dependent * math.sqrt(gain)


def _in_file_units(noise: Noise, gain: float) -> NoiseRecord:
    independent, dependent = _scaled(noise.independent_std, noise.dependent_std, 1 / gain)
    return NoiseRecord(independent_std=independent, dependent_std=dependent)


def write_tables(solution_path: Path, solution: Solution, mapping: Mapping) -> None:
    csv_path, geojson_path = table_paths(solution_path)
    write_csv(csv_path, solution)
    moving = np.array([(point.mov_col, point.mov_row) for point in solution.tiepoints]).T
    write_geojson(geojson_path, solution, mapping.forward(moving))


def _tie_points(fit: TiePointFit) -> list[TiePoint]:
    with np.errstate(invalid="ignore", divide="ignore"):
        std = np.sqrt(np.diagonal(fit.covariance, axis1=1, axis2=2)).T
        columns = {
            "mov_col": fit.matches["moving"][:, 0],
            "mov_row": fit.matches["moving"][:, 1],
            "ref_col": fit.matches["reference"][:, 0],
            "ref_row": fit.matches["reference"][:, 1],
            "std_col": std[0],
            "std_row": std[1],
            "error_correlation": fit.covariance[:, 0, 1] / std[0] / std[1],
            "residual_col": fit.residuals[0],
            "residual_row": fit.residuals[1],
            "correlation": fit.matches["correlation"],
            "hurst": fit.matches["hurst"],
        }
    rows = np.array(list(columns.values())).T.round(4).tolist()
    return [
        TiePoint.model_validate(
            {name: value if math.isfinite(value) else None for name, value in zip(columns, row, strict=True)}
            | {"group": groups.NAMES[group], "status": status}
        )
        for row, group, status in zip(rows, fit.task.groups, fit.status, strict=True)
    ]
