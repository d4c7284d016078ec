"""A pair from start to end: locate, measure, choose the datum, fit, decide."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import InputError
from fbmreg.estimators.mlfbm import texture
from fbmreg.evidence.decision import Evidence
from fbmreg.geometry.mapping import Mapping
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.assess import Assessment
from fbmreg.pipeline.fit import fit_still_ground
from fbmreg.pipeline.locate import find_coarse
from fbmreg.pipeline.measure import Tracking, measure
from fbmreg.pipeline.motion import following, motion_of
from fbmreg.pipeline.still_ground import find_still_ground
from fbmreg.pipeline.verdict import judge_pair, require
from fbmreg.pipeline.warnings import notices_about
from fbmreg.records.settings import Settings
from fbmreg.results.registration import CoarseRegistration, Registration
from fbmreg.scenes.scene import Scenes
from fbmreg.tracking.measured import Motion, assess_motion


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
        measured = measure(scenes, start, workers, tracking)
        still = find_still_ground(measured, workers, tracking)
        fit = fit_still_ground(still)
        assessment = judge_pair(still, Assessment(fit, still) if fit else None)
    found = assessment.registration
    found = replace(found, notices=(*found.notices, *notices_about(assessment, workers, tracking)))
    if tracking:
        return Solved(found, measured.scenes, motion_of(assessment, workers))
    if settings.moving_ground == "follow":
        found = following(found, assessment.budget, motion_of(assessment, workers))
    return Solved(found, measured.scenes)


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
        measured = measure(located, start, workers, tracking)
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
