"""What a person should know of a solution's accuracy, and whether it is good enough to be written."""

from collections.abc import Iterator

import numpy as np

from fbmreg.errors import Refusal, Remedy
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.look_angle import camera_to_estimate
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.advice import advising
from fbmreg.records.accuracy import Accuracy
from fbmreg.results.registration import Registration
from fbmreg.scenes.scene import Scenes
from fbmreg.sensor.sampling import Sampling, coarser_sample_px
from fbmreg.tiepoints import TiePoints

# In pixels of the coarser image.
_MOST_ERROR_PX = 0.5  # the true error can be twice the claim, and must stay under a pixel
_NOTABLE_STRUCTURE_PX = 0.05
_NOTABLE_FOOTPRINT_PX = 0.3
_NOTABLE_MOVED_PX = 0.1

_NOTABLE_SHARE = 0.02


def notices_about(accuracy: Accuracy, fit: MappingFit, may_need_dem: bool) -> Iterator[Notice]:
    """One for each thing in the fit that the one claimed figure would hide."""
    pixel_px = fit.options.pixel_px
    model = fit.choice.name
    if camera := camera_to_estimate(fit.mapping):
        text = f"no look angle was given, so it was estimated from the tie points: {camera.look_deg:+.2f} deg"
        yield Notice(Code.LOOK_ANGLE_ESTIMATED, text)
    # A few fragments that lie a little apart are in the claim, and are not worth a warning unless they decide it.
    is_decisive = fit.points.moved.any() and accuracy.moved_px > _NOTABLE_MOVED_PX * pixel_px
    if (accuracy.moving_share or 0) >= _NOTABLE_SHARE or is_decisive:
        yield Notice(Code.GROUND_MOVED, _about_moved_ground(accuracy, fit))
    if fit.ground.unexplained is not None and fit.ground.unexplained.any():
        text = _about_unexplained_failures(fit.points[fit.ground.unexplained], fit.options.moving_ground)
        yield Notice(Code.GROUND_MAY_HAVE_MOVED, text)
    if accuracy.structure_px > _NOTABLE_STRUCTURE_PX * pixel_px:
        relief = "a wrong DEM or look angle, " if fit.mapping.relief else "relief without --dem, " * may_need_dem
        remedy = "" if fit.options.model in ("auto", "local") else ", and --model auto may remove it"
        seen = f"neighbouring tie points show {accuracy.structure_px:.2f} px of displacement that the {model} model"
        text = f"{seen} does not follow ({relief}jitter, or shadows); the claimed error includes it{remedy}"
        yield Notice(Code.UNMODELLED_DISPLACEMENT, text)
    if (footprint := accuracy.footprint_rms_px or 0) > max(_NOTABLE_FOOTPRINT_PX * pixel_px, 2 * accuracy.model_rms_px):
        seen = "the moving image reaches beyond the reference"
        text = f"{seen}; over all of it, the expected error is {footprint:.2f} px"
        yield Notice(Code.BEYOND_REFERENCE, text)
    if fit.options.model == "local" and model != "local":
        text = f"there are too few tie points for a local field, so the {model} model was fitted"
        yield Notice(Code.TOO_FEW_POINTS_FOR_FIELD, text)


def _about_moved_ground(accuracy: Accuracy, fit: MappingFit) -> str:
    moved = fit.points[fit.points.moved]
    share = 100 * (accuracy.moving_share or 0)
    typical = np.median(np.hypot(*moved.residuals))
    seen = f"{share:.2g}% of the overlap lies about {typical:.1f} px from the mapping, {_where(moved)}"
    if fit.options.moving_ground != "auto":
        return f"{seen}; it was left where the still ground puts it, and the claimed error does not cover it"
    still = f"still ground is good to {accuracy.still_rms_px:.2g} px"
    return f"{seen}, as ice, cloud or a seam would; the claimed error and its map include it, and {still}"


def _about_unexplained_failures(failed: TiePoints, moving_ground: str) -> str:
    seen = f"{len(failed)} fragments {_where(failed)} have good texture and yet do not fit"
    counted = "and its map allow for that" if moving_ground == "auto" else "does not cover it"
    return f"{seen}, so their ground may have moved; the claimed error {counted}"


def about_edges_apart(moved: TiePoints) -> Notice:
    """The warning for tie points that lie apart by their edges, where the result is that of the texture."""
    seen = f"the edges {_where(moved)} lie about {np.median(np.hypot(*moved.residuals)):.1f} px from the mapping"
    text = f"{seen}, as with shadows, layover or moved ground; the claimed error does not cover that"
    return Notice(Code.EDGES_APART, text)


def _where(points: TiePoints) -> str:
    col, row = np.median(points.moving, 1)
    return f"around column {col:.0f} and row {row:.0f} of the moving image"


def require_accuracy(found: Registration, scenes: Scenes) -> None:
    """Hold a registration against `max_error`, or without one, its still ground against half a pixel.

    Raises:
        RegistrationError: The expected error is over the limit.
    """
    accuracy = found.accuracy
    asked = found.settings.max_error
    samplings = Sampling(found.fit.reference_sample_px), Sampling(found.fit.moving_sample_px)
    pixel_px = coarser_sample_px(samplings, found.mapping.pixel_size(found.moving.grid.box.middle))
    still = accuracy.still_rms_px or accuracy.model_rms_px
    claimed = accuracy.model_rms_px if asked else still
    limit = asked or _MOST_ERROR_PX * pixel_px
    if claimed > limit:
        cause, remedies = _cause(found, is_still_accurate=still <= limit)
        over = f"--max-error {limit:g}" if asked else f"the default limit of {limit:.3g} px"
        message = f"the expected error of {claimed:.3g} px is over {over}, as {cause}"
        with advising(scenes, found.settings):
            raise Refusal(message, remedies=[*remedies, Remedy.MAX_ERROR])
    if asked and (poorer := [band for band in found.bands or () if not band.borrowed_from and band.rms_px > asked]):
        band = max(poorer, key=lambda each: each.rms_px)
        raise Refusal(f"band {band.name} has an expected error of {band.rms_px:.3g} px, over --max-error {asked:g}")


def _cause(found: Registration, is_still_accurate: bool) -> tuple[str, list[Remedy]]:
    fit = found.fit
    if is_still_accurate and found.settings.moving_ground == "follow":
        return "the moving ground could not all be measured so well", [Remedy.BAND]
    if is_still_accurate:
        return "a part of the ground lies apart from the mapping", [Remedy.IGNORE_MOVING]
    if found.accuracy.structure_px > found.accuracy.sampling_px:
        remedies = [Remedy.MODEL, Remedy.DEM, Remedy.MASK, Remedy.STABLE]
        return f"the {fit.model} model does not follow the tie points", remedies
    side = (fit.fragment_px or found.settings.fragment_px) * fit.moving_sample_px
    has_room = 2 * fit.fragments * side**2 < found.moving.grid.box.area
    more = [Remedy.MORE_FRAGMENTS] if has_room and fit.fragments > 0.45 * found.settings.max_fragments else []
    return f"it rests on {fit.inliers} of {fit.fragments} fragments", [Remedy.BAND, Remedy.STABLE, *more]
