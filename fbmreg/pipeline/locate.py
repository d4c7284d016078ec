"""From two scenes to a mapping that is good to about a pixel: the headers, the user's points, then the search."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyproj.exceptions import ProjError

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.guide import through_points
from fbmreg.coarse_stage.locate import Candidate, Search
from fbmreg.errors import InputError, RegistrationError, Remedy
from fbmreg.evidence.decision import WRONG_LAYER, Cause, Evidence, decide
from fbmreg.fitting.calibration import LEAST_POINTS
from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.relief import Relief
from fbmreg.geometry.reprojection import placement_between, reprojection_of
from fbmreg.geometry.transforms import IDENTITY, PlaneMap, Polynomial
from fbmreg.io.control_points import read_control_points
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.resolution import find_samplings
from fbmreg.records.inputs import SunRecord
from fbmreg.records.settings import Settings
from fbmreg.records.stages import CoarseCheck
from fbmreg.results.refusal import Refused
from fbmreg.results.registration import CoarseRegistration
from fbmreg.scenes.heights import PairWithHeights
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.terrain import placement_by_rpcs, plan_terrain


def find_coarse(
    scenes: Scenes, settings: Settings, workers: Workers, is_thorough: bool = True, is_datum_given: bool = False
) -> tuple[CoarseRegistration, Scenes]:
    """Run the coarse stage on two open scenes.

    Args:
        scenes: The reference and the moving image.
        settings: The search range, key points, control points and DEM.
        workers: The threads to search on.
        is_thorough: Whether to go on to the slow searches, if the header and the key points fail.
        is_datum_given: Whether the user has said what is still. If that ground is too thin to be found, all the ground
            is then searched, and last the headers will do.

    Returns:
        What was found, and the scenes as they are to be matched from here on: with any heights shaded.

    Raises:
        InputError: The CRSs, the control points or the DEM cannot be used.
        RegistrationError: The moving image was not found.
    """
    found = None
    if is_datum_given and scenes.whole is not scenes:
        with suppress(RegistrationError):  # its overview may be blank
            found = _located(scenes, settings, workers, is_thorough)
    if not isinstance(found, tuple):
        found = _located(scenes.whole if is_datum_given else scenes, settings, workers, is_thorough)
    if not isinstance(found, Refused):
        return found
    if is_datum_given and scenes.are_placed:
        return by_headers(scenes, settings), scenes.whole
    with advising(scenes, settings):
        raise found


def _located(
    scenes: Scenes, settings: Settings, workers: Workers, is_thorough: bool
) -> tuple[CoarseRegistration, Scenes] | Refused:
    heights = PairWithHeights.among(scenes, settings)
    outcomes: list[tuple[CoarseRegistration, Scenes] | Refused] = []
    for taken, sun, is_slow in _readings(scenes, heights, is_thorough):
        found = _search_scenes(taken, settings, workers, is_slow)
        if isinstance(found, Refused):
            outcomes.append(found)
            continue
        if heights is None:
            return found, taken
        seen = heights.likeness(found.mapping)
        if sun and sun.source == "estimated" and seen.is_shaded:
            taken = heights.shaded(sun.model_copy(update={"azimuth_deg": seen.azimuth}))
            found = replace(found, reference=taken.reference.record, moving=taken.moving.record)
        if seen.is_shaded if sun else seen.is_plain:  # the images bear out how they were taken
            return found, taken
        outcomes.append(doubtful := (replace(found, notices=(*found.notices, heights.notice)), taken))
        if heights.is_declared:
            return doubtful
    return outcomes[-1]


def _readings(
    scenes: Scenes, heights: PairWithHeights | None, is_thorough: bool
) -> Iterator[tuple[Scenes, SunRecord | None, bool]]:
    """Each way to take the images' values, with any sun, and whether the slow searches are to be tried on it."""
    if heights and not heights.is_declared:  # a smooth image can pass for heights, and should not wait for their search
        yield scenes, None, False
    if heights:
        yield from ((heights.shaded(sun), sun, is_thorough) for sun in heights.suns_to_try())
    if not (heights and heights.is_declared):
        yield scenes, None, is_thorough


def _search_scenes(
    scenes: Scenes, settings: Settings, workers: Workers, is_thorough: bool
) -> CoarseRegistration | Refused:
    unplaced = [scene.record.name for scene in (scenes.reference, scenes.moving) if not scene.record.grid.is_placed]
    header = Mapping(IDENTITY) if unplaced else placement_of(scenes)
    terrain, notices = plan_terrain(scenes, settings)
    header = terrain.start(header, settings.search_px) if terrain else header
    guide = _from_points(settings.gcps, header, scenes) if settings.gcps else None
    start = replace(header, placement=header.placement.then(guide)) if guide else header
    is_placed = guide is not None or not unplaced
    # Without a header, the size and direction of the raw columns are not known yet.
    relief = start.relief or (terrain.for_search(start, settings.search_px) if terrain and is_placed else None)
    with advising(scenes, settings):
        located = search(
            scenes.reference.image,
            scenes.moving.image,
            start,
            settings if is_placed else settings.model_copy(update={"search_px": math.inf}),
            workers,
            relief=relief,
            is_thorough=is_thorough,
        )
    if isinstance(located, Refused):
        return located
    mapping, check, alternatives = located
    if guide:
        mapping = replace(mapping, placement=header.placement, correction=guide.then(mapping.correction))
    elif unplaced:
        text = f"{unplaced[-1]} has no georeferencing, so the whole reference was searched"
        notices.append(Notice(Code.NO_GEOREFERENCING, text))
    mapping = terrain.settle(mapping) if terrain else mapping
    return CoarseRegistration(
        reference=scenes.reference.record,
        moving=scenes.moving.record,
        settings=settings,
        mapping=mapping,
        coarse=check,
        alternatives=alternatives,
        notices=(*scenes.reference.notices, *scenes.moving.notices, *notices),
    )


def by_headers(scenes: Scenes, settings: Settings) -> CoarseRegistration:
    """The headers' placement, unchecked, as a start. Both images must have one."""
    terrain, notices = plan_terrain(scenes, settings)
    header = placement_of(scenes)
    mapping = terrain.settle(terrain.start(header, 0)) if terrain else header
    return CoarseRegistration(
        reference=scenes.reference.record,
        moving=scenes.moving.record,
        settings=settings,
        mapping=mapping,
        coarse=CoarseCheck(method="header", patches=0, inliers=0, residual_rms_px=1),
        notices=(*scenes.reference.notices, *scenes.moving.notices, *notices),
    )


class Located(NamedTuple):
    """The best coarse mapping, its evidence, and the affines that lead from it to any others."""

    mapping: Mapping
    check: CoarseCheck
    alternatives: tuple[tuple[str, Polynomial], ...]


def search(
    reference: Image,
    moving: Image,
    start: Mapping,
    settings: Settings,
    workers: Workers,
    *,
    relief: Relief | None = None,
    is_thorough: bool = True,
) -> Located | Refused:
    """The coarse stage on any two images, from where `start` puts one on the other. `relief` has rough heights."""
    searched = Search(
        reference,
        moving,
        start,
        samplings=find_samplings(reference, moving, start, settings),
        is_guided=bool(settings.gcps),
        relief=relief,
        features=settings.features,
        search_px=settings.search_px,
        rng=np.random.default_rng(settings.seed),
        workers=workers,
    )
    candidates = searched.candidates(is_thorough)
    attempts = [(each.source, each.outcome) for each in candidates]
    best = min(candidates, key=lambda each: each.support.log10_false_alarms)
    if decide(Evidence(best.support.log10_false_alarms)):
        return _not_found(candidates, attempts)
    twins = searched.twins(best)
    twin, odds = max(twins, key=lambda each: each[1])
    is_likely = odds > (1 - WRONG_LAYER) * sum(own for _, own in twins)
    if cause := decide(Evidence(rival_px=0 if is_likely else math.inf)):
        remedy = "give --gcps, or if the header is that good, a --search-px under half the pattern's period"
        message = f"the images show a repeating pattern that fits in several places; {remedy}"
        return Refused(message, cause, attempts=attempts)
    support = searched.sharpened(twin, best.overviews)
    counts = {"patches": len(support.misses), "inliers": int(support.inliers.sum())}
    ranked = sorted(candidates, key=lambda each: each.support.log10_false_alarms)
    moves = ((each.source, each.support.move_from(support.mapping)) for each in ranked if len(twins) == 1)
    check = CoarseCheck(method=best.source, residual_rms_px=support.residual_px, **counts)
    return Located(support.mapping, check, tuple([(source, move) for source, move in moves if move][:1]))


def _not_found(candidates: list[Candidate], attempts: list[tuple[str, str]]) -> Refused:
    view = candidates[-1].overviews.reference
    further = [] if view.part == view.image.box else [Remedy.SEARCH]
    most = max(len(each.support.misses) for each in candidates)
    why = (
        f"as at most {most} patches have texture in both"
        if most < LEAST_POINTS
        else "and the evidence does not show why"
    )
    message = f"no part of the moving image was found in the reference, by features or by area search, {why}"
    remedies = [Remedy.SAME_GROUND, Remedy.BAND, *further, Remedy.GCPS, Remedy.STABLE]
    return Refused(message, Cause.CHANCE, remedies=remedies, attempts=attempts)


def _from_points(path: str, header: Mapping, scenes: Scenes) -> PlaneMap:
    moving, reference = read_control_points(Path(path), scenes.moving.record.grid, scenes.reference.record.grid)
    guide = through_points(*header.sides(moving, reference))
    if guide is None:
        raise InputError(f"{path}: its points would squash the image flat; check that each row pairs one place in both")
    return guide


def placement_of(scenes: Scenes) -> Mapping:
    """Where the two headers put the moving image. Both images must have one."""
    reference = scenes.reference.record
    moving = scenes.moving.record
    try:
        for role, scene, other in (("moving", scenes.moving, reference), ("reference", scenes.reference, moving)):
            if (rpc := scene.record.grid.rpc) and scene.record.grid.transform is None and other.grid.transform:
                return Mapping(placement_by_rpcs(scene, other.grid, rpc.height_off, role))
        placement = placement_between(moving.grid, reference.grid)
    except ProjError:
        raise InputError(
            f"{moving.path}: its CRS cannot be converted to that of {reference.name}; check both"
        ) from None
    if placement is None:
        raise RegistrationError(
            f"{moving.name} reaches beyond where the projection of {reference.name} is usable; check both CRSs, "
            "or crop it to the reference's surroundings"
        )
    return Mapping(placement, ref_swath=reference.grid.swath)


def require_even_pixels(placement: PlaneMap, scenes: Scenes) -> None:
    """Tracking, and a network of scenes, take the pixels of an image to have about one size on the reference."""
    if reprojection_of(placement):
        raise RegistrationError(
            f"{scenes.moving.record.name} reaches to where its projection or that of {scenes.reference.record.name} "
            "ends, so it can only be registered by itself; do that and use the output, or crop it"
        )
