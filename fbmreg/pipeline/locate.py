"""From two scenes to a mapping that is good to about a pixel: the headers, the user's points, then the search."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyproj.exceptions import ProjError

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.guide import through_points
from fbmreg.coarse_stage.locate import locate
from fbmreg.errors import InputError, RegistrationError
from fbmreg.geometry.grid import Grid, header_placement
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import IDENTITY, Polynomial, decompose, jacobian
from fbmreg.io.control_points import read_control_points
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.resolution import find_samplings
from fbmreg.records.inputs import SunRecord
from fbmreg.records.mapping import HeaderError, MappingRecord
from fbmreg.records.settings import Settings
from fbmreg.records.stages import CoarseCheck, CoarseResult
from fbmreg.scenes.heights import Heights
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.terrain import plan_terrain


def find_coarse(
    scenes: Scenes, settings: Settings, workers: Workers, is_thorough: bool = True
) -> tuple[CoarseResult, Mapping]:
    """Run the coarse stage on two open scenes.

    Args:
        scenes: The reference and the moving image.
        settings: The search range, key points, control points and DEM.
        workers: The threads to search on.
        is_thorough: Whether to go on to the slow searches, if the header and the key points fail.

    Returns:
        The record for `coarse.json`, and its mapping with any relief in it.

    Raises:
        InputError: The CRSs, the control points or the DEM cannot be used.
        RegistrationError: The moving image was not found.
    """
    if (heights := Heights.among(scenes, settings)) is None:
        return _search(scenes, settings, workers, is_thorough)
    suns: list[tuple[SunRecord | None, bool]] = [(sun, is_thorough) for sun in heights.suns_to_try()]
    # A smooth image can pass for heights, and should not wait for their search.
    *attempts, last = suns if heights.is_declared else [(None, False), *suns, (None, is_thorough)]

    def attempt(sun: SunRecord | None, is_thorough: bool) -> tuple[tuple[CoarseResult, Mapping], bool]:
        """The result, and whether the images bear out how they were taken."""
        result, mapping = _search(heights.shaded(sun) if sun else scenes, settings, workers, is_thorough)
        seen = heights.likeness(mapping)
        if sun and sun.source == "estimated" and seen.is_shaded:
            shaded = heights.shaded(sun.model_copy(update={"azimuth_deg": seen.azimuth}))
            result = result.model_copy(update={heights.role: getattr(shaded, heights.role).record})
        if not (is_sound := seen.is_shaded if sun else seen.is_plain):
            result = result.model_copy(update={"warnings": [*result.warnings, heights.doubt]})
        return (result, mapping), is_sound

    for each in attempts:
        with suppress(RegistrationError):
            found, is_sound = attempt(*each)
            if is_sound or heights.is_declared:
                return found
    return attempt(*last)[0]


def _search(scenes: Scenes, settings: Settings, workers: Workers, is_thorough: bool) -> tuple[CoarseResult, Mapping]:
    reference, moving = scenes.reference.record, scenes.moving.record
    unplaced = [record.name for record in (reference, moving) if not record.grid.is_placed]
    header, search_px = (Mapping(IDENTITY), math.inf) if unplaced else (placement_of(scenes), settings.search_px)
    guide = _from_points(settings.gcps, header, scenes) if settings.gcps else None
    start, search_px = (
        (header, search_px) if guide is None else (Mapping(header.placement.then(guide)), settings.search_px)
    )
    terrain, warnings = plan_terrain(scenes, settings)
    with advising(scenes, settings):
        method, verdict = locate(
            scenes.reference.image,
            scenes.moving.image,
            start,
            samplings=find_samplings(scenes.reference.image, scenes.moving.image, start, settings),
            guided=guide is not None,
            # Without a header, the size and direction of the raw columns are not known yet.
            relief=terrain.for_search(start, search_px) if terrain and math.isfinite(search_px) else None,
            features=settings.features,
            search_px=search_px,
            rng=np.random.default_rng(settings.seed),
            workers=workers,
            is_thorough=is_thorough,
        )
    found = verdict.mapping
    if guide is not None:
        found = replace(found, placement=header.placement, correction=guide.then(found.correction))
    elif unplaced:
        warnings.append(f"{unplaced[-1]} has no georeferencing, so the whole reference was searched")
    mapping, relief, gaps = terrain.settle(found) if terrain else (found, None, [])
    result = CoarseResult(
        header_error=header_error(mapping, moving.grid),
        warnings=scenes.reference.warnings + scenes.moving.warnings + warnings + gaps,
        reference=reference,
        moving=moving,
        settings=settings,
        mapping=MappingRecord.of(mapping, relief),
        coarse=CoarseCheck(
            method=method, patches=verdict.patches, inliers=verdict.inliers, residual_rms_px=verdict.residual_px
        ),
    )
    return result, mapping


def header_error(mapping: Mapping, moving: Grid) -> HeaderError:
    """The correction at the middle of the moving image, as a shift, a rotation, two scales and a shear."""
    placed = mapping.placement(moving.box.middle)
    parts = decompose(jacobian(mapping.correction, placed))
    return HeaderError(shift_px=(mapping.correction(placed) - placed).tolist(), **parts._asdict())


def _from_points(path: str, header: Mapping, scenes: Scenes) -> Polynomial:
    moving, reference = read_control_points(Path(path), scenes.moving.record.grid, scenes.reference.record.grid)
    guide = through_points(header.placement(moving), reference)
    if guide is None:
        raise InputError(f"{path}: its points would squash the image flat; check that each row pairs one place in both")
    return guide


def placement_of(scenes: Scenes) -> Mapping:
    """Where the two headers put the moving image. Both images must have one."""
    reference, moving = scenes.reference.record, scenes.moving.record
    try:
        placement = header_placement(moving.grid, reference.grid)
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
