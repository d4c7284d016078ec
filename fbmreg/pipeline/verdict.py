"""The fifth step: the evidence goes to `decide`, and a refusal is put in words, with what might change it."""

import math
from dataclasses import replace

import numpy as np

from fbmreg.datum.choice import Datum
from fbmreg.datum.ground import Ground
from fbmreg.datum.layers import Layer
from fbmreg.errors import Remedy
from fbmreg.evidence.decision import MOST_ERROR_PX, Cause, Evidence, decide
from fbmreg.fitting.calibration import APART_PX
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.claim import Claim
from fbmreg.pipeline.fragments.refine import MOST_PASSES
from fbmreg.pipeline.still_ground import StillGround
from fbmreg.records.settings import Settings
from fbmreg.records.table import Table
from fbmreg.results.refusal import Refused
from fbmreg.results.registration import Registration
from fbmreg.scenes.scene import Scenes
from fbmreg.sensor.sampling import Sampling, coarser_sample_px
from fbmreg.tiepoints import Status, TiePoints


def judge_pair(still: StillGround, claim: Claim | None) -> Claim:
    """The claim, if the verdict accepts it. It is None where the still ground supports no mapping.

    Raises:
        RegistrationError: The verdict is a refusal.
    """
    measured, datum = still.measured, still.parts.datum
    settings, fragments, pixel_px = measured.settings, measured.fragments, measured.displacements.pixel_px
    evidence = evidence_of(datum, settings, pixel_px, has_fit=claim is not None)
    has_matches = datum is not None or claim is not None
    evidence = replace(evidence, log10_false_alarms=measured.log10_false_alarms if has_matches else math.inf)
    points = fragments.points if fragments else None
    if fragments and claim:
        points, contradicting = claim.points, claim.unexplained.mean()
        evidence = replace(
            evidence,
            # A fit that followed two layers may never settle, and is of no account once they are parted.
            is_settled=fragments.is_settled or claim.fit.points is not fragments.points,
            rival_px=math.inf if datum and _must_choose(datum, pixel_px) else 0.0,
            matched=np.mean(claim.ground.classify(points.moving) != Ground.UNCHECKED) - contradicting,
            contradicting=contradicting,
        )
    if measured.matched.is_assessed:  # two layers may both be the product's: see `require_one_layer`
        evidence = replace(evidence, rival_px=0.0)
    require(evidence, settings, datum, points, claim)
    assert claim is not None
    return claim


def require_one_layer(claim: Claim) -> None:
    """For an assessment, once its two layers have proved not to be two sides of a seam.

    Raises:
        RegistrationError: Either may be the still ground.
    """
    datum, pixel_px = claim.still.parts.datum, claim.displacements.pixel_px
    if datum and _must_choose(datum, pixel_px):
        require(Evidence(rival_px=math.inf), claim.still.measured.settings, datum, claim.points)


def _must_choose(datum: Datum, pixel_px: float) -> bool:
    """An image is written by one mapping, so a wider error will not do for two that lie well apart."""
    return bool(datum.rival and datum.rival_px and datum.rival.distance_to(datum.layer) > APART_PX * pixel_px)


def evidence_of(datum: Datum | None, settings: Settings, pixel_px: float, has_fit: bool) -> Evidence:
    """What a datum adds to the verdict. `pixel_px` is the coarser image's pixel, in reference pixels."""
    return Evidence(
        flow_px=(datum.flow_px if datum else 0.0) if has_fit else math.inf,
        rival_px=datum.rival_px if datum else 0.0,
        limit_px=max(settings.max_error or 0, MOST_ERROR_PX * pixel_px),
    )


def require(
    evidence: Evidence,
    settings: Settings,
    datum: Datum | None = None,
    fragments: TiePoints | None = None,
    best: Claim | None = None,
) -> None:
    """Refuse if the verdict on some evidence says so. The other arguments are for the message, and for its record.

    Raises:
        RegistrationError: With remedies, which `advice.advising` puts in words.
    """
    cause = decide(evidence)
    if cause is None:
        return
    remedies = [Remedy.MASK, Remedy.BAND, Remedy.STABLE]
    if cause is Cause.AMBIGUOUS and datum and datum.rival:
        shifts = f"a shift of {_described(datum.layer)}, and one of {_described(datum.rival)}"
        choice = "--mask over the part that is not to be registered"
        if settings.moving_ground != "auto":
            choice = "a --stable that marks only one of them" if settings.stable else "--stable over the still ground"
        message, remedies = (
            f"two mappings fit, as with a seam or drifting cloud: {shifts}; to choose, give {choice}",
            [],
        )
    elif cause is Cause.NO_STILL_GROUND:
        message, remedies = "no still ground was found", [Remedy.STABLE, Remedy.HEADERS]
        if datum and math.isfinite(evidence.flow_px):
            seen = f"it lies {datum.layer.offset_px:.1f} px from where the headers put it, and is sheared or uneven"
            message = f"all the ground may be flowing: {seen}, as mapped products seldom are"
            remedies.append(Remedy.AFFINE)
    elif cause is Cause.UNSETTLED and best:
        message = (
            f"the mapping still moved after {MOST_PASSES} passes, so the {best.fit.choice.name} model does not fit"
        )
        remedies = [Remedy.MODEL, Remedy.MASK, Remedy.IGNORE_MOVING, Remedy.STABLE]
    elif cause is Cause.CONTRADICTED:
        seen = f"only {evidence.matched:.0%} of the overlap matches, and {evidence.contradicting:.0%} is clear"
        message = f"{seen} but does not, as when two places share only a legend"
        remedies = [Remedy.SAME_GROUND, Remedy.MASK]
    elif fragments is not None:
        message = _about_chance(fragments, has_fit=best is not None)
    else:
        what = "the ground that --stable marks" if settings.stable else "the ground"
        message, remedies = f"no more of {what} matches than chance would give", [Remedy.SAME_GROUND, Remedy.BAND]
    table = None if fragments is None else Table.of(fragments)
    raise Refused(message, cause, remedies=remedies, table=table, best=best.registration if best else None)


def _described(layer: Layer) -> str:
    points = layer.points
    shift = np.median(points.reference - points.placed, 1)
    col, row = np.median(points.moving, 1)
    around = f"around column {col:.0f} and row {row:.0f}"
    return f"({shift[0]:+.1f}, {shift[1]:+.1f}) px on {layer.share:.0%} of the evidence, {around}"


def _about_chance(points: TiePoints, has_fit: bool) -> str:
    counts = f"{points.inliers.sum()} of {len(points)} fragments"
    seen = f"the {counts} that agree could be chance" if has_fit else f"only {counts} could be matched"
    if np.mean(points.status == Status.NO_TEXTURE) > 1 / 2:
        return f"{seen}, as most are flat"
    return f"{seen}; larger shapes match, and the evidence does not show why the detail does not"


def require_accuracy(found: Registration, scenes: Scenes) -> None:
    """Hold a registration against `max_error`, or without one, its still ground against half a pixel.

    Raises:
        RegistrationError: The expected error is over the limit. The message gives a `max_error` that would accept it.
    """
    accuracy = found.accuracy
    asked = found.settings.max_error
    samplings = Sampling(found.fit.reference_sample_px), Sampling(found.fit.moving_sample_px)
    pixel_px = coarser_sample_px(samplings, found.mapping.pixel_size(found.moving.grid.box.middle))
    still = accuracy.still_rms_px or accuracy.model_rms_px
    whole, bands = accuracy.model_rms_px, found.band_check
    unmatched = bands.unmatched if bands else []
    limit = asked or MOST_ERROR_PX * pixel_px
    if not decide(Evidence(error_px=(math.inf if unmatched else whole) if asked else still, limit_px=limit)):
        return
    cause, remedies = _cause(found, is_still_accurate=still <= limit)
    over = f"--max-error {limit:g}" if asked else f"the default limit of {limit:.3g} px on still ground"
    message = f"the expected error of {_rounded_up(whole):g} px is over {over}, as {cause}"
    remedies.append(Remedy.MAX_ERROR)
    if asked and unmatched:
        message, remedies = f"band {unmatched[0]} could not be matched, so it may be over {over}", [Remedy.ONE_BAND]
    elif asked and bands and whole**2 - accuracy.bands_px**2 <= limit**2:
        message = f"band {bands.worst} has an expected error of {_rounded_up(whole):g} px, over {over}"
        remedies = [Remedy.ONE_BAND, Remedy.MAX_ERROR]
    with advising(scenes, found.settings):
        raise Refused(message, Cause.INACCURATE, remedies=remedies, best=found)


def _rounded_up(value: float) -> float:
    """To three digits, so that it serves as a limit."""
    nearest = float(f"{value:.3g}")
    return nearest if nearest >= value else float(f"{nearest + 10 ** (math.floor(math.log10(value)) - 2):.3g}")


def _cause(found: Registration, is_still_accurate: bool) -> tuple[str, list[Remedy]]:
    fit = found.fit
    if is_still_accurate and found.settings.moving_ground == "follow":
        return "the moving ground could not all be measured so well", [Remedy.BAND]
    if is_still_accurate:
        return "a part of the ground lies apart from the mapping", [Remedy.IGNORE_MOVING]
    if found.accuracy.shared_px > max(found.accuracy.structure_px, found.accuracy.sampling_px):
        return "the images differ in ways that may shift all their tie points alike", [Remedy.BAND, Remedy.MASK]
    if found.accuracy.structure_px > found.accuracy.sampling_px:
        remedies = [Remedy.MODEL, Remedy.DEM, Remedy.MASK, Remedy.STABLE]
        return f"the {fit.model} model does not follow the tie points", remedies
    side = (fit.fragment_px or found.settings.fragment_px) * fit.moving_sample_px
    has_room = 2 * fit.fragments * side**2 < found.moving.grid.box.area
    more = [Remedy.MORE_FRAGMENTS] if has_room and fit.fragments > 0.45 * found.settings.max_fragments else []
    return f"it rests on {fit.inliers} of {fit.fragments} fragments", [Remedy.BAND, Remedy.STABLE, *more]
