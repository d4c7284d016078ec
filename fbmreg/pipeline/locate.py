"""From two scenes to a mapping that is good to about a pixel: the headers, the user's points, then the search."""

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
from fbmreg.geometry.grid import header_placement
from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.relief import Relief
from fbmreg.geometry.transforms import IDENTITY, PlaneMap
from fbmreg.io.control_points import read_control_points
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.resolution import find_samplings
from fbmreg.records.inputs import SunRecord
from fbmreg.records.settings import Settings
from fbmreg.records.stages import CoarseCheck
from fbmreg.results.registration import CoarseRegistration
from fbmreg.scenes.heights import PairWithHeights
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.terrain import plan_terrain


def find_coarse(
    scenes: Scenes, settings: Settings, workers: Workers, is_thorough: bool = True
) -> tuple[CoarseRegistration, Scenes]:
    """Run the coarse stage on two open scenes.

    Args:
        scenes: The reference and the moving image.
        settings: The search range, key points, control points and DEM.
        workers: The threads to search on.
        is_thorough: Whether to go on to the slow searches, if the header and the key points fail.

    Returns:
        What was found, and the scenes as they are to be matched from here on: with any heights shaded.

    Raises:
        InputError: The CRSs, the control points or the DEM cannot be used.
        RegistrationError: The moving image was not found.
    """
    if (heights := PairWithHeights.among(scenes, settings)) is None:
        return _search_scenes(scenes, settings, workers, is_thorough), scenes
    suns: list[tuple[SunRecord | None, bool]] = [(sun, is_thorough) for sun in heights.suns_to_try()]
    # A smooth image can pass for heights, and should not wait for their search.
    *attempts, last = suns if heights.is_declared else [(None, False), *suns, (None, is_thorough)]

    def attempt(sun: SunRecord | None, is_thorough: bool) -> tuple[tuple[CoarseRegistration, Scenes], bool]:
        """The result, and whether the images bear out how they were taken."""
        taken = heights.shaded(sun) if sun else scenes
        found = _search_scenes(taken, settings, workers, is_thorough)
        seen = heights.likeness(found.mapping)
        if sun and sun.source == "estimated" and seen.is_shaded:
            taken = heights.shaded(sun.model_copy(update={"azimuth_deg": seen.azimuth}))
            found = replace(found, reference=taken.reference.record, moving=taken.moving.record)
        if not (is_sound := seen.is_shaded if sun else seen.is_plain):
            found = replace(found, notices=(*found.notices, heights.notice))
        return (found, taken), is_sound

    for each in attempts:
        with suppress(RegistrationError):
            found, is_sound = attempt(*each)
            if is_sound or heights.is_declared:
                return found
    return attempt(*last)[0]


def _search_scenes(scenes: Scenes, settings: Settings, workers: Workers, is_thorough: bool) -> CoarseRegistration:
    unplaced = [scene.record.name for scene in (scenes.reference, scenes.moving) if not scene.record.grid.is_placed]
    header = Mapping(IDENTITY) if unplaced else placement_of(scenes)
    guide = _from_points(settings.gcps, header, scenes) if settings.gcps else None
    start = Mapping(header.placement.then(guide)) if guide else header
    is_placed = guide is not None or not unplaced
    terrain, notices = plan_terrain(scenes, settings)
    with advising(scenes, settings):
        mapping, check = search(
            scenes.reference.image,
            scenes.moving.image,
            start,
            settings if is_placed else settings.model_copy(update={"search_px": math.inf}),
            workers,
            # Without a header, the size and direction of the raw columns are not known yet.
            relief=terrain.for_search(start, settings.search_px) if terrain and is_placed else None,
            is_thorough=is_thorough,
        )
    if guide:
        mapping = replace(mapping, placement=header.placement, correction=guide.then(mapping.correction))
    elif unplaced:
        text = f"{unplaced[-1]} has no georeferencing, so the whole reference was searched"
        notices.append(Notice(Code.NO_GEOREFERENCING, text))
    mapping, gaps = terrain.settle(mapping) if terrain else (mapping, [])
    return CoarseRegistration(
        reference=scenes.reference.record,
        moving=scenes.moving.record,
        settings=settings,
        mapping=mapping,
        coarse=check,
        notices=(*scenes.reference.notices, *scenes.moving.notices, *notices, *gaps),
    )


def search(
    reference: Image,
    moving: Image,
    start: Mapping,
    settings: Settings,
    workers: Workers,
    *,
    relief: Relief | None = None,
    is_thorough: bool = True,
) -> tuple[Mapping, CoarseCheck]:
    """The coarse stage on any two images, from where `start` puts one on the other. `relief` has rough heights."""
    method, verdict = locate(
        reference,
        moving,
        start,
        samplings=find_samplings(reference, moving, start, settings),
        guided=bool(settings.gcps),
        relief=relief,
        features=settings.features,
        search_px=settings.search_px,
        rng=np.random.default_rng(settings.seed),
        workers=workers,
        is_thorough=is_thorough,
    )
    counts = {"patches": verdict.patches, "inliers": verdict.inliers}
    return verdict.mapping, CoarseCheck(method=method, residual_rms_px=verdict.residual_px, **counts)


def _from_points(path: str, header: Mapping, scenes: Scenes) -> PlaneMap:
    moving, reference = read_control_points(Path(path), scenes.moving.record.grid, scenes.reference.record.grid)
    guide = through_points(header.placement(moving), reference)
    if guide is None:
        raise InputError(f"{path}: its points would squash the image flat; check that each row pairs one place in both")
    return guide


def placement_of(scenes: Scenes) -> Mapping:
    """Where the two headers put the moving image. Both images must have one."""
    reference = scenes.reference.record
    moving = scenes.moving.record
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
