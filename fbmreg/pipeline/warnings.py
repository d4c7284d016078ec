"""What a person should know of an accepted result, beyond its one claimed figure."""

import math
from collections.abc import Iterator

import numpy as np

from fbmreg.evidence.decision import MOST_ERROR_PX, Verdict
from fbmreg.evidence.still_ground import Layer
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.lean import is_to_be_fitted
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.coverage import holds_data
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.advice import lacks_heights, may_need_dem
from fbmreg.pipeline.candidates import Refined, Weighed
from fbmreg.records.accuracy import Accuracy
from fbmreg.results.registration import Registration
from fbmreg.scenes.scene import Scenes
from fbmreg.tiepoints import TiePoints

_NOTABLE_PX = 0.05  # of the coarser image: a part of the claim that is worth a warning
_COUNTED = 200  # points a side, for the share of ground that the camera does not see


def notices_about(found: Registration, best: Refined, weighed: Weighed, verdict: Verdict) -> Iterator[Notice]:
    """One for each thing that the claim would hide. `found` is the best candidate as a result."""
    assert best.assessment is not None
    fit = best.assessment.fit
    yield from _about_ground(found.accuracy, best.refinement.points, best.assessment.ground.unexplained, fit)
    if verdict.is_mostly_unchecked:
        seen = f"{found.accuracy.unchecked_share:.0%} of the overlap could not be checked, as nothing matched near it"
        yield Notice(Code.GROUND_UNCHECKED, f"{seen}; the claimed error takes it to be like the rest")
    if verdict.rival is not None:
        own, other = (weighed.layers[weighed.refined[k].candidate.layer] for k in (verdict.best, verdict.rival))
        if other.share > own.share:
            yield chosen_over(own, other)
    for each in weighed.refined if not fit.points.moved.any() else ():
        if (
            each.candidate.layer == best.candidate.layer
            and each.refinement.sound_fit
            and each.refinement.points.moved.any()
        ):
            moved = each.refinement.points[each.refinement.points.moved]
            seen = f"matched by {each.candidate.source}, the ground {where(moved)} lies {_how_far(moved)}"
            yield Notice(
                Code.EDGES_APART,
                f"{seen}, as with shadows, layover or moved ground; the claimed error does not cover that",
            )
    yield from _about_relief(found, best.candidate.scenes)
    yield from _about_model(found.accuracy, fit, may_need_dem(best.candidate.scenes, found.settings))
    if not best.refinement.matcher.estimator.traits.is_calibrated:
        text = f"{found.settings.estimator} has no bound on its error, so the errors come from its residuals alone"
        yield Notice(Code.ERRORS_FROM_RESIDUALS, text)


def chosen_over(own: Layer, other: Layer) -> Notice:
    """That a layer was taken as still, and not a larger one."""
    taken = f"the {own.share:.0%} of the matched ground {where(own.points)} was taken as still"
    text = f"{taken}, and not the {other.share:.0%} that fits another mapping, {own.reason_against(other)}"
    return Notice(Code.STILL_GROUND_CHOSEN, text)


def _about_ground(
    accuracy: Accuracy, points: TiePoints, unexplained: np.ndarray | None, fit: MappingFit
) -> Iterator[Notice]:
    is_counted = fit.options.moving_ground == "auto"
    share = accuracy.moving_share or 0
    moved = points[points.moved]
    # A few fragments that lie a little apart are not worth a warning, if they are in the claim.
    least_px = 2 * _NOTABLE_PX * fit.options.pixel_px if is_counted else 0
    if len(moved) and rms(moved.residuals**2) * share**0.5 > least_px:
        seen = f"{100 * share:.2g}% of the overlap lies {_how_far(moved)}, {where(moved)}"
        still = f"still ground is good to {accuracy.still_rms_px:.2g} px"
        counted = f"{seen}, as ice, cloud or a seam would; the claimed error and its map include it, and {still}"
        left = f"{seen}; it was left where the still ground puts it, and the claimed error does not cover it"
        yield Notice(Code.GROUND_MOVED, counted if is_counted else left)
    if unexplained is not None and unexplained.any():
        seen = f"{unexplained.sum()} fragments {where(points[unexplained])} have good texture and yet do not fit"
        counted = "and its map allow for that" if is_counted else "does not cover it"
        yield Notice(Code.GROUND_MAY_HAVE_MOVED, f"{seen}, so their ground may have moved; the claimed error {counted}")


def _about_relief(found: Registration, scenes: Scenes) -> Iterator[Notice]:
    if name := lacks_heights(scenes, found.settings):
        seen = f"{name} has RPCs and no heights were given, so its ground was taken to be level"
        counted = "the claimed error includes the relief that the tie points show"
        yield Notice(Code.RELIEF_NOT_CORRECTED, f"{seen}; {counted}, and --dem would remove it")
    if (relief := found.mapping.relief) is None:
        return
    if is_to_be_fitted(found.mapping) and (record := found.relief):
        camera = f"{record.look_angle_deg:+.2f} deg" if record.kind == "push-broom" else record.description
        text = f"no look angle was given, so it was estimated from the tie points: {camera}"
        yield Notice(Code.LOOK_ANGLE_ESTIMATED, text.removesuffix(" (estimated)"))
    if not relief.is_idle and (causes := _unseen(found, scenes)):
        yield Notice(Code.GROUND_NOT_SEEN, f"{' and '.join(causes)}; that ground is left empty in the output")


def _unseen(found: Registration, scenes: Scenes) -> list[str]:
    relief = found.mapping.relief
    assert relief is not None
    is_moving_raw = relief.raw == "moving"
    mapped = relief.heights.region.lattice(_COUNTED).reshape(2, -1)
    moving = found.mapping.inverse(mapped) if is_moving_raw else mapped
    is_shown = scenes.moving.record.box.holds(moving)
    if not is_moving_raw:
        is_shown &= scenes.reference.record.box.holds(found.mapping.forward(mapped))
    known = relief.heights.are_known(mapped)
    hidden = known & ~relief.are_seen(mapped) & is_moving_raw
    causes = []
    for cause, mask in {"the DEM has no heights for": ~known, "relief hides": hidden}.items():
        if (lost := moving[:, mask & is_shown]).size:  # of which the image's own fill is no loss
            has_data = holds_data(scenes.moving.unmasked, lost[:, :: math.ceil(lost.shape[1] / _COUNTED)])
            share = has_data.mean() * lost.shape[1] / is_shown.sum()
            causes += [f"{cause} {100 * share:.2g}% of the scene's ground"] if share else []
    return causes


def _about_model(accuracy: Accuracy, fit: MappingFit, may_need_dem: bool) -> Iterator[Notice]:
    pixel_px = fit.options.pixel_px
    model = fit.choice.name
    if accuracy.structure_px > _NOTABLE_PX * pixel_px:
        relief = "a wrong DEM or camera, " if fit.mapping.relief else "relief without --dem, " * may_need_dem
        remedy = "" if fit.options.model in ("auto", "local") else ", and --model auto may remove it"
        witnesses = "the heights and tie points" if fit.mapping.relief else "neighbouring tie points"
        seen = f"{witnesses} show {accuracy.structure_px:.2f} px of displacement that the {model} model"
        text = f"{seen} does not follow ({relief}jitter, or shadows); the claimed error includes it{remedy}"
        yield Notice(Code.UNMODELLED_DISPLACEMENT, text)
    if (footprint := accuracy.footprint_rms_px or 0) > max(MOST_ERROR_PX / 2 * pixel_px, 2 * accuracy.model_rms_px):
        seen = "the moving image reaches beyond what the reference shows"
        text = f"{seen}; over all of it, the expected error is {footprint:.2f} px"
        yield Notice(Code.BEYOND_REFERENCE, text)
    if fit.options.model == "local" and model != "local":
        text = f"there are too few tie points for a local field, so the {model} model was fitted"
        yield Notice(Code.TOO_FEW_POINTS_FOR_FIELD, text)


def _how_far(moved: TiePoints) -> str:
    return f"about {np.median(np.hypot(*moved.residuals)):.1f} px from the mapping"


def where(points: TiePoints) -> str:
    """For people."""
    col, row = np.median(points.moving, 1)
    return f"around column {col:.0f} and row {row:.0f} of the moving image"
