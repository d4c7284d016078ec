"""What a person should know of a solution's accuracy, and whether it is good enough to be written."""

from __future__ import annotations

import numpy as np

from fbmreg.errors import Refusal, Remedy
from fbmreg.fitting.fit import MappingFit
from fbmreg.geometry.mapping import Mapping
from fbmreg.pipeline.advice import advising
from fbmreg.records.accuracy import Accuracy
from fbmreg.records.stages import SolutionRecord
from fbmreg.scenes.scene import Scenes
from fbmreg.sensor.sampling import Sampling, coarser_sample_px
from fbmreg.tiepoints import TiePoints

# In pixels of the coarser image.
_MOST_ERROR_PX = 0.5  # the true error can be twice the claim, and must stay under a pixel
_NOTABLE_STRUCTURE_PX = 0.05
_NOTABLE_FOOTPRINT_PX = 0.3
_NOTABLE_MOVED_PX = 0.1

_NOTABLE_SHARE = 0.02


def warnings_about(accuracy: Accuracy, fit: MappingFit, may_need_dem: bool, is_tracked: bool) -> list[str]:
    """A sentence for each thing in the accuracy that the one claimed figure would hide.

    Ground that moves is no surprise if it `is_tracked`.
    """
    warnings, pixel_px, model = [], fit.options.pixel_px, fit.choice.name
    # A few fragments that lie a little apart are in the claim, and are not worth a warning unless they decide it.
    is_decisive = fit.points.moved.any() and accuracy.moved_px > _NOTABLE_MOVED_PX * pixel_px
    if not is_tracked and ((accuracy.moving_share or 0) >= _NOTABLE_SHARE or is_decisive):
        warnings.append(_about_moved_ground(accuracy, fit))
    if not is_tracked and fit.ground.unexplained is not None and fit.ground.unexplained.any():
        warnings.append(_about_unexplained_failures(fit.points[fit.ground.unexplained], fit.options.still_only))
    if accuracy.structure_px > _NOTABLE_STRUCTURE_PX * pixel_px:
        relief = (
            "a wrong DEM or look angle, " if fit.mapping.relief else "relief without --dem, " if may_need_dem else ""
        )
        remedy = "" if fit.options.model in ("auto", "local") else ", and --model auto may remove it"
        warnings.append(
            f"neighbouring tie points show {accuracy.structure_px:.2f} px of displacement that the {model} model does "
            f"not follow ({relief}jitter, or shadows); the claimed error includes it{remedy}"
        )
    if (accuracy.footprint_rms_px or 0) > max(_NOTABLE_FOOTPRINT_PX * pixel_px, 2 * accuracy.model_rms_px):
        warnings.append(
            f"the moving image reaches beyond the reference; over all of it, the expected error is "
            f"{accuracy.footprint_rms_px:.2f} px"
        )
    if fit.options.model == "local" and model != "local":
        warnings.append(f"there are too few tie points for a local field, so the {model} model was fitted")
    return warnings


def _about_moved_ground(accuracy: Accuracy, fit: MappingFit) -> str:
    moved = fit.points[fit.points.moved]
    share, typical = 100 * (accuracy.moving_share or 0), np.median(np.hypot(*moved.residuals))
    seen = f"{share:.2g}% of the overlap lies about {typical:.1f} px from the mapping, {_where(moved)}"
    if fit.options.still_only:
        return f"{seen}; it was left where the still ground puts it, and the claimed error does not cover it"
    still = f"still ground is good to {accuracy.still_rms_px:.2g} px"
    return f"{seen}, as ice, cloud or a seam would; the claimed error and its map include it, and {still}"


def _about_unexplained_failures(failed: TiePoints, still_only: bool) -> str:
    seen = f"{len(failed)} fragments {_where(failed)} have good texture and yet do not fit"
    counted = "the claimed error does not cover it" if still_only else "the claimed error and its map allow for that"
    return f"{seen}, so their ground may have moved; {counted}"


def about_edges_apart(moved: TiePoints) -> str:
    """The warning for tie points that lie apart by their edges, where the result is that of the texture."""
    seen = f"the edges {_where(moved)} lie about {np.median(np.hypot(*moved.residuals)):.1f} px from the mapping"
    return f"{seen}, as with shadows, layover or moved ground; the claimed error does not cover that"


def _where(points: TiePoints) -> str:
    col, row = np.median(points.moving, 1)
    return f"around column {col:.0f} and row {row:.0f} of the moving image"


def require_accuracy(solution: SolutionRecord, mapping: Mapping, scenes: Scenes) -> None:
    """Hold a solution against `max_error`, or without one, its still ground against half a pixel.

    Raises:
        RegistrationError: The expected error is over the limit.
    """
    accuracy, fit, settings = solution.accuracy, solution.fit, solution.settings
    samplings = Sampling(fit.reference_sample_px), Sampling(fit.moving_sample_px)
    pixel_px = coarser_sample_px(samplings, mapping.pixel_size(solution.moving.grid.box.middle))
    still, asked = accuracy.still_rms_px or accuracy.model_rms_px, settings.max_error
    claimed, limit = (accuracy.model_rms_px, asked) if asked else (still, _MOST_ERROR_PX * pixel_px)
    if claimed <= limit:
        poorer = [
            band for band in solution.mapping.bands or () if not band.borrowed_from and asked and band.rms_px > asked
        ]
        if poorer:
            band = max(poorer, key=lambda each: each.rms_px)
            raise Refusal(f"band {band.name} has an expected error of {band.rms_px:.3g} px, over --max-error {asked:g}")
        return
    if still <= limit and settings.moving_ground == "follow":
        cause, remedies = "the moving ground could not all be measured so well", [Remedy.BAND]
    elif still <= limit:
        cause, remedies = (
            "a part of the ground lies apart from the mapping",
            [Remedy.IGNORE_MOVING],
        )
    elif accuracy.structure_px > accuracy.sampling_px:
        cause, remedies = (
            f"the {fit.model} model does not follow the tie points",
            [Remedy.MODEL, Remedy.DEM, Remedy.MASK, Remedy.STABLE],
        )
    else:
        cause, remedies = f"it rests on {fit.inliers} of {fit.fragments} fragments", [Remedy.BAND, Remedy.STABLE]
        remedies += (
            [Remedy.MORE_FRAGMENTS] if fit.fragments > 0.45 * settings.max_fragments and _has_room(solution) else []
        )
    over = f"--max-error {limit:g}" if asked else f"the default limit of {limit:.3g} px"
    with advising(scenes, settings):
        raise Refusal(
            f"the expected error of {claimed:.3g} px is over {over}, as {cause}", remedies=[*remedies, Remedy.MAX_ERROR]
        )


def _has_room(solution: SolutionRecord) -> bool:
    """Whether the fragments cover under half of the moving image."""
    side = (solution.fit.fragment_px or solution.settings.fragment_px) * solution.fit.moving_sample_px
    return 2 * solution.fit.fragments * side**2 < solution.moving.grid.box.area
