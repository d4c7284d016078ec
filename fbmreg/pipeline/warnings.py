"""What a person should know of an accepted result, beyond its one claimed figure."""

import math
from collections.abc import Iterator

import numpy as np

from fbmreg.datum.choice import Datum
from fbmreg.evidence.decision import MOST_ERROR_PX
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.lean import is_to_be_fitted
from fbmreg.geometry.coverage import holds_data, spread_over
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.advice import lacks_heights, may_need_dem
from fbmreg.pipeline.claim import Claim
from fbmreg.pipeline.measure import Tracking
from fbmreg.pipeline.striped_field import about_stripes
from fbmreg.records.accuracy import Accuracy
from fbmreg.records.settings import Settings
from fbmreg.results.registration import Registration
from fbmreg.scenes.scene import Scenes

_NOTABLE_PX = 0.05  # of the coarser image: a part of the claim that is worth a warning
_COUNTED = 200  # points a side, for the share of ground that the camera does not see


def notices_about(claim: Claim, tracking: Tracking | None) -> Iterator[Notice]:
    """One for each thing that the claim of an accepted result would hide."""
    found, still, scenes = claim.registration, claim.still, claim.scenes
    settings, accuracy = found.settings, found.accuracy
    if not tracking and settings.moving_ground != "follow":  # ground that moves is no news where it is measured
        yield from _about_moved_ground(claim)
    if (accuracy.unchecked_share or 0) > 1 / 2:
        seen = f"{accuracy.unchecked_share:.0%} of the overlap could not be checked, as nothing matched near it"
        yield Notice(Code.GROUND_UNCHECKED, f"{seen}; the claimed error takes it to be like the rest")
    yield from about_datum(still.parts.datum, settings)
    if tracking and still.parts.is_cloud.any():
        seen = (
            f"{100 * still.parts.is_cloud.mean():.2g}% of the cells lie under or beside what looks like drifting cloud"
        )
        remedy = "if it is not cloud, give dates that lie over an hour apart"
        yield Notice(Code.MAY_BE_CLOUD, f"{seen}, and were left empty; {remedy}")
    if tracking:
        yield from about_stripes(still.track, tracking.remove_stripes)
    yield from _about_relief(found, scenes)
    yield from _about_model(accuracy, claim.fit, may_need_dem(scenes, settings))
    if not still.measured.matcher.estimator.traits.is_calibrated:
        text = f"{settings.estimator} has no bound on its error, so the errors come from its residuals alone"
        yield Notice(Code.ERRORS_FROM_RESIDUALS, text)


def about_datum(datum: Datum | None, settings: Settings) -> Iterator[Notice]:
    """Where the still ground is not simply most of the ground."""
    if settings.model == "none":
        text = "the headers were taken as they are, so the cells' errors leave out the headers' own"
        yield Notice(Code.HEADERS_TAKEN, text)
    if datum is None:
        return
    layer = datum.layer
    if datum.rival and datum.rival_px:
        places = where(layer.points.moving), where(datum.rival.points.moving)
        seen = f"the ground {places[0]} was taken as still, but that {places[1]} may be"
        yield Notice(Code.STILL_GROUND_CHOSEN, f"{seen}; all errors allow for that, and --stable would settle it")
    elif datum.flow_px:
        seen = "the ground that was taken as still is sheared or uneven, so it may be flowing"
        yield Notice(Code.STILL_GROUND_CHOSEN, f"{seen}; all errors allow for that, and --stable would settle it")
    elif datum.outvoted:
        other, reason = datum.outvoted
        taken = f"the {layer.share:.0%} of the matched ground {where(layer.points.moving)} was taken as still"
        yield Notice(
            Code.STILL_GROUND_CHOSEN, f"{taken}, and not the {other.share:.0%} that fits another mapping, {reason}"
        )


def _about_moved_ground(claim: Claim) -> Iterator[Notice]:
    accuracy, options, ground = claim.registration.accuracy, claim.fit.options, claim.seen
    is_counted = options.moving_ground == "auto"
    # A little ground that lies a little apart is not worth a warning, if it is in the claim.
    if math.sqrt(ground.mean_squares()[1].sum()) > 2 * _NOTABLE_PX * options.pixel_px * is_counted:
        cells = spread_over(ground.has_moved, _COUNTED)
        how_far = f"about {np.median(np.hypot(*ground.misses.values[:, *cells])):.1f} px from the mapping"
        moving = np.nan_to_num(ground.mapping.inverse(ground.misses.pixels(cells[::-1])))
        seen = f"{100 * (accuracy.moving_share or 0):.2g}% of the overlap lies {how_far}, {where(moving)}"
        still = f"still ground is good to {accuracy.still_rms_px:.2g} px"
        counted = f"{seen}, as ice, a slide or a seam would; the claimed error and its map include it, and {still}"
        left = f"{seen}; it was left where the still ground puts it, and the claimed error does not cover it"
        yield Notice(Code.GROUND_MOVED, counted if is_counted else left)
    if claim.unexplained.any():
        failed = claim.points.moving[:, claim.unexplained]
        seen = f"{failed.shape[1]} fragments {where(failed)} have good texture and yet do not fit"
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


def where(moving: np.ndarray) -> str:
    """For people: the middle of some moving pixels (2, n)."""
    col, row = np.median(moving, 1)
    return f"around column {col:.0f} and row {row:.0f} of the moving image"
