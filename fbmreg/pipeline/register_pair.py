"""A pair from start to end."""

from fbmreg._runtime.workers import Workers
from fbmreg.errors import InputError, RegistrationError
from fbmreg.pipeline.locate import find_coarse
from fbmreg.pipeline.solve import solve
from fbmreg.records.settings import Settings
from fbmreg.results.registration import CoarseRegistration, Registration
from fbmreg.scenes.scene import Scenes


def register_pair(
    scenes: Scenes, settings: Settings, workers: Workers, is_thorough: bool = True
) -> tuple[Registration, Scenes]:
    """`find_coarse` and then `find_fine`. It also returns the scenes as they were matched."""
    _require_model(settings)
    try:
        start, matched = find_coarse(scenes, settings, workers, is_thorough)
        return find_fine(matched, start, workers), matched
    except RegistrationError:
        if not (settings.stable and is_thorough):
            raise
    # Still ground that is too thin for patches and fragments is found from the ground around it.
    from fbmreg.pipeline.moving_ground import following
    from fbmreg.pipeline.tracked_pair import track_pair

    solved, motion = track_pair(scenes, settings, workers)
    return following(solved, motion) if settings.moving_ground == "follow" else solved.registration, solved.scenes


def find_fine(scenes: Scenes, start: CoarseRegistration, workers: Workers) -> Registration:
    """Refine a coarse mapping under its settings, and say how accurate the result is.

    The result has not yet been held against `max_error`: see `verdict.require_accuracy`.

    Raises:
        RegistrationError: The tie points support no mapping.
    """
    _require_model(start.settings)
    solved = solve(scenes, start, workers)
    if start.settings.moving_ground != "follow":
        return solved.registration
    from fbmreg.pipeline.moving_ground import following, measure_motion  # most runs need none of what that imports

    return following(solved, measure_motion(solved, workers))


def _require_model(settings: Settings) -> None:
    if settings.model == "none":
        raise InputError("--model none corrects nothing, and is for `fbmreg track` alone; choose another model")
