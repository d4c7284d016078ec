"""`fbmreg coarse`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
from pyproj.exceptions import ProjError

from fbmreg.coarse_stage.locate import locate
from fbmreg.config import Settings
from fbmreg.errors import InputError, RegistrationError
from fbmreg.geometry import IDENTITY, Mapping, decompose, jacobian
from fbmreg.grid import Grid, place
from fbmreg.io.outputs import check_outputs, discard
from fbmreg.io.stages import write_stage
from fbmreg.results import CoarseCheck, CoarseResult, HeaderError, MappingRecord
from fbmreg.workers import Progress, Workers
from fbmreg.workflows.inputs import PathLike, Scenes, open_scenes, settings_from, working


def coarse(
    reference: PathLike,
    moving: PathLike,
    output: PathLike,
    *,
    preset: str | None = None,
    config_file: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> CoarseResult:
    """Find the moving image in the reference to about a pixel, and write that to `output` for `fine`.

    The options and errors are those of `register`.
    """
    chosen, path = settings_from(settings, config_file, preset), Path(output)
    with open_scenes(reference, moving, chosen) as scenes, working(threads, progress) as workers:
        check_outputs([path], [*scenes.files, *filter(None, [config_file])], overwrite)
        discard([path])
        result = find_coarse(scenes, chosen, workers)
    write_stage(path, result)
    return result


def find_coarse(scenes: Scenes, settings: Settings, workers: Workers) -> CoarseResult:
    reference, moving = scenes.reference.record, scenes.moving.record
    unplaced = [record.name for record in (reference, moving) if not record.grid.is_placed]
    method, verdict = locate(
        scenes.reference.image,
        scenes.moving.image,
        Mapping(IDENTITY) if unplaced else _from_headers(scenes),
        features=settings.features,
        search_px=math.inf if unplaced else settings.search_px,
        rng=np.random.default_rng(settings.seed),
        workers=workers,
    )
    return CoarseResult(
        header_error=header_error(verdict.mapping, moving.grid),
        warnings=[f"{name} has no georeferencing, so the whole reference was searched" for name in unplaced[-1:]],
        reference=reference,
        moving=moving,
        settings=settings,
        mapping=MappingRecord.of(verdict.mapping),
        coarse=CoarseCheck(
            method=method, patches=verdict.patches, inliers=verdict.inliers, residual_rms_px=verdict.residual_px
        ),
    )


def header_error(mapping: Mapping, moving: Grid) -> HeaderError:
    placed = mapping.placement(moving.box.middle)
    parts = decompose(jacobian(mapping.correction, placed))
    return HeaderError(shift_px=(mapping.forward(moving.box.middle) - placed).tolist(), **parts._asdict())


def _from_headers(scenes: Scenes) -> Mapping:
    reference, moving = scenes.reference.record, scenes.moving.record
    try:
        placement = place(moving.grid, reference.grid)
    except ProjError:
        raise InputError(
            f"{moving.path}: its CRS cannot be converted to that of {reference.name}; check both"
        ) from None
    if placement is None:
        raise RegistrationError(
            f"{moving.name} reaches beyond where the projection of {reference.name} is usable; check both CRSs, "
            "or crop it to the reference's surroundings"
        )
    return Mapping(placement)
