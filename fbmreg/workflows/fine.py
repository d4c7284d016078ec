"""`fbmreg fine`."""

from __future__ import annotations

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fbmreg.config import Settings
from fbmreg.fine_stage import groups
from fbmreg.fine_stage.refine import refine
from fbmreg.fine_stage.status import Status
from fbmreg.fine_stage.tiepoints import TiePointFit
from fbmreg.grid import Grid
from fbmreg.io.outputs import check_outputs, discard
from fbmreg.io.stages import read_stage, write_stage
from fbmreg.io.tables import table_paths, write_csv, write_geojson
from fbmreg.results import Accuracy, CoarseResult, Fit, MappingRecord, NoiseRecord, Solution, TiePoint
from fbmreg.workers import Progress, Workers
from fbmreg.workflows.coarse import header_error
from fbmreg.workflows.inputs import PathLike, Scenes, reopen_scenes, settings_from, working

_NOTABLE_STRUCTURE_PX = 0.15


def fine(
    coarse: PathLike,
    output: PathLike,
    *,
    preset: str | None = None,
    config_file: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Solution:
    """Refine the file that `coarse` wrote, and write the solution to `output` with its tie-point tables beside it.

    The settings stored in `coarse` hold unless changed here. The options and errors are those of `register`.
    """
    start, path = read_stage(Path(coarse), CoarseResult), Path(output)
    chosen, outputs = settings_from(settings, config_file, preset, start.settings), [path, *table_paths(path)]
    with reopen_scenes(start, Path(coarse), chosen) as scenes, working(threads, progress) as workers:
        check_outputs(outputs, [coarse, *scenes.files, *filter(None, [config_file])], overwrite)
        discard(outputs)
        solution = find_solution(scenes, start, chosen, workers)
    write_tables(path, solution)
    write_stage(path, solution)
    return solution


def find_solution(scenes: Scenes, start: CoarseResult, settings: Settings, workers: Workers) -> Solution:
    images = scenes.reference.image, scenes.moving.image
    refined = refine(*images, start.mapping.build(), start.coarse.residual_rms_px, settings, workers)
    fit, warnings = refined.fit, list(start.warnings)
    if fit.uncertainty.structure_px > _NOTABLE_STRUCTURE_PX:
        warnings.append(
            f"neighbouring tie points agree on {fit.uncertainty.structure_px:.2f} px of displacement that the "
            f"{settings.model} model does not follow (relief or jitter); the claimed error includes it"
        )
    return Solution(
        header_error=header_error(fit.mapping, start.moving.grid),
        warnings=warnings,
        reference=scenes.reference.record,
        moving=scenes.moving.record,
        settings=settings,
        mapping=MappingRecord.of(fit.mapping),
        coarse=start.coarse,
        accuracy=_accuracy(fit, start.reference.grid),
        fit=Fit(
            model=settings.model,
            passes=refined.passes,
            fragments=len(fit.matches),
            inliers=fit.inliers,
            error_factor=_rounded(fit.factor),
            group_factors=dict(zip(groups.NAMES, map(_rounded, fit.group_factors), strict=True)),
            reference_noise=NoiseRecord(**asdict(refined.noise[0])),
            moving_noise=NoiseRecord(**asdict(refined.noise[1])),
        ),
        tiepoints=_tie_points(fit),
    )


def write_tables(solution_path: Path, solution: Solution) -> None:
    csv_path, geojson_path = table_paths(solution_path)
    write_csv(csv_path, solution)
    moving = np.array([(point.mov_col, point.mov_row) for point in solution.tiepoints]).T
    write_geojson(geojson_path, solution, solution.mapping.build().forward(moving))


def _accuracy(fit: TiePointFit, reference: Grid) -> Accuracy:
    pixel_m = reference.pixel_m(fit.matches["reference"][fit.status == Status.INLIER].mean(0))
    return Accuracy(
        model_rms_px=_rounded(fit.uncertainty.total_px),
        model_rms_m=pixel_m and _rounded(fit.uncertainty.total_px * pixel_m),
        residual_rms_px=_rounded(fit.residual_rms_px),
        **{name: _rounded(value) for name, value in asdict(fit.uncertainty).items()},
    )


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
        for row, group, status in zip(rows, fit.groups, fit.status, strict=True)
    ]


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
