"""A pair from start to end: locate, measure, choose the datum, fit, decide."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import InputError
from fbmreg.estimators.mlfbm import texture
from fbmreg.evidence.decision import Evidence
from fbmreg.geometry.mapping import Mapping
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.claim import Claim
from fbmreg.pipeline.conclusion import conclude
from fbmreg.pipeline.fragments.matched import Matched, match_fragments
from fbmreg.pipeline.locate import find_coarse
from fbmreg.pipeline.measure import Tracking, measure
from fbmreg.pipeline.motion import following, motion_of
from fbmreg.pipeline.verdict import require
from fbmreg.pipeline.warnings import notices_about
from fbmreg.records.settings import Settings
from fbmreg.results.registration import CoarseRegistration, Registration
from fbmreg.scenes.scene import Scenes
from fbmreg.tracking.measured import Motion, assess_motion

if TYPE_CHECKING:
    from fbmreg.bands.places import Alignment


class Solved(NamedTuple):
    """The result has not yet been held against `max_error`: see `verdict.require_accuracy`.

    Attributes:
        registration: On the still ground, unless the settings ask for the motion to be followed.
        scenes: As they were matched.
        motion: From the still ground, if the pair was tracked.
    """

    registration: Registration
    scenes: Scenes
    motion: Motion | None = None


def register_pair(
    scenes: Scenes, settings: Settings, workers: Workers, is_thorough: bool = True, tracking: Tracking | None = None
) -> Solved:
    """Register two open scenes.

    Args:
        scenes: The reference and the moving image.
        settings: The user's.
        workers: The threads to work on.
        is_thorough: Whether to go on to the slow searches, if the header and the key points fail.
        tracking: Given if the motion itself is wanted.

    Raises:
        InputError: A setting, the control points or the DEM cannot be used.
        RegistrationError: The images do not match, or the still ground cannot be told.
    """
    _require_model(settings, tracking)
    start, located = _locate(scenes, settings, workers, is_thorough, tracking, settings.is_datum_given and is_thorough)
    return solve(located, start, workers, tracking)


def solve(scenes: Scenes, start: CoarseRegistration, workers: Workers, tracking: Tracking | None = None) -> Solved:
    """The four steps after the first, under the settings of `start`. The rest is as for `register_pair`."""
    settings = start.settings
    _require_model(settings, tracking)
    with advising(scenes, settings):
        matched, alignments = _match(scenes, start, workers, tracking)
        claim = conclude(matched, workers, tracking)
    found = claim.registration
    found = replace(found, notices=(*found.notices, *notices_about(claim, tracking)))
    if tracking:
        return Solved(found, claim.scenes, motion_of(claim, workers))
    if settings.moving_ground == "follow":
        found = following(found, claim.budget, motion_of(claim, workers))
    return Solved(for_all_bands(found, claim.scenes, workers, alignments), claim.scenes)


def conclude_pair(scenes: Scenes, settings: Settings, workers: Workers) -> tuple[Claim, Sequence[Alignment]]:
    """All five steps, for an assessment, in which moved ground is left out. The arguments are as for `register_pair`.

    Returns:
        The fit with all that was measured; and how the moving image's bands lie, if that was found out on the way.
    """
    _require_model(settings, None)
    start, located = _locate(scenes, settings, workers, True, None, settings.is_datum_given)
    with advising(located, settings):
        matched, alignments = _match(located, start, workers, None)
        return conclude(replace(matched, is_assessed=True), workers), alignments


def for_all_bands(
    found: Registration, scenes: Scenes, workers: Workers, alignments: Sequence[Alignment] = ()
) -> Registration:
    """The registration of a matched band, made one of every band. Those are aligned now, unless they were before."""
    if not scenes.moving.has_other_bands:
        return found
    from fbmreg.pipeline.bands.claim import covering_bands  # a pair of single bands needs none of what that imports

    return covering_bands(found, scenes, workers, alignments)


def _match(
    scenes: Scenes, start: CoarseRegistration, workers: Workers, tracking: Tracking | None
) -> tuple[Matched, Sequence[Alignment]]:
    """The fragments, in all the bands that help; and how the moving image's bands lie, if that was found out."""
    matched = match_fragments(scenes, start, workers, is_tracked=tracking is not None)
    if not (scenes.reference.has_other_bands or scenes.moving.has_other_bands):
        return matched, ()
    from fbmreg.pipeline.bands.together import with_all_bands

    return with_all_bands(matched, workers, is_tracked=tracking is not None)


def measure_pair(
    scenes: Scenes, settings: Settings, workers: Workers, is_thorough: bool, is_datum_given: bool
) -> tuple[Motion, Mapping]:
    """The first two steps alone, for a series, which takes the others for all its pairs together.

    Returns:
        The motion of all the ground from a rough mapping, which may follow ice, and that mapping.

    Raises:
        RegistrationError: The images do not match.
    """
    settings, tracking = settings.model_copy(update={"moving_ground": "ignore"}), Tracking()
    start, located = _locate(scenes, settings, workers, is_thorough, tracking, is_datum_given)
    with advising(scenes, settings):
        measured = measure(_match(located, start, workers, tracking)[0], workers, tracking)
        require(Evidence(measured.log10_false_alarms), settings)
    assert measured.dense is not None
    tracker, blocks, mapping = measured.dense.tracker, measured.dense.blocks, measured.dense.mapping
    nothing = np.zeros(blocks.status.shape, bool)
    return assess_motion(tracker, blocks, nothing.astype(np.float32), nothing), mapping


def _locate(
    scenes: Scenes,
    settings: Settings,
    workers: Workers,
    is_thorough: bool,
    tracking: Tracking | None,
    is_datum_given: bool,
) -> tuple[CoarseRegistration, Scenes]:
    with workers.meanwhile(_load_kernel):
        return find_coarse(scenes.whole if tracking else scenes, settings, workers, is_thorough, is_datum_given)


def _load_kernel() -> None:
    """The first kernel of a process takes a fifth of a second to load, as numba then sets itself up."""
    texture.profile(np.empty((0, 0, 0)), np.empty(0), 0.0)


def _require_model(settings: Settings, tracking: Tracking | None) -> None:
    if settings.model == "none" and not tracking:
        raise InputError("--model none corrects nothing, and is for `fbmreg track` alone; choose another model")
