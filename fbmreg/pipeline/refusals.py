"""A refusal in words: the cause that the evidence shows, and what might change it."""

import math

import numpy as np

from fbmreg.errors import Remedy
from fbmreg.evidence.decision import MOST_ERROR_PX, Cause, Evidence, Verdict, decide
from fbmreg.evidence.still_ground import Layer
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.candidates import Weighed
from fbmreg.pipeline.refine import MOST_PASSES
from fbmreg.records.table import Table
from fbmreg.results.refusal import Refused
from fbmreg.results.registration import Registration
from fbmreg.scenes.scene import Scenes
from fbmreg.sensor.sampling import Sampling, coarser_sample_px
from fbmreg.tiepoints import Status, TiePoints


def refusal_of(verdict: Verdict, weighed: Weighed, best: Registration | None) -> Refused:
    """`best` is the verdict's best candidate as a result, if it has a mapping."""
    assert verdict.refusal is not None
    refined = weighed.refined[verdict.best]
    points = refined.refinement.points
    remedies = [Remedy.MASK, Remedy.BAND, Remedy.STABLE]
    if verdict.refusal is Cause.AMBIGUOUS and verdict.rival is not None:
        own, other = (weighed.layers[weighed.refined[k].candidate.layer] for k in (verdict.best, verdict.rival))
        is_masked = refined.candidate.settings.moving_ground == "auto"
        choice = "--mask over the part that is not to be registered" if is_masked else "--stable over the still ground"
        message = two_mappings(own, other, choice)
        remedies = []
    elif verdict.refusal is Cause.UNSETTLED and best:
        message = f"the mapping still moved after {MOST_PASSES} passes, so the {best.fit.model} model does not fit"
        remedies = [Remedy.MODEL, Remedy.MASK, Remedy.IGNORE_MOVING, Remedy.STABLE]
    elif verdict.refusal is Cause.CONTRADICTED:
        evidence = refined.evidence(1)
        seen = f"only {evidence.matched:.0%} of the overlap matches, and {evidence.contradicting:.0%} is clear"
        message = f"{seen} but does not, as when two places share only a legend"
        remedies = [Remedy.SAME_GROUND, Remedy.MASK]
    else:
        message = _about_chance(points, has_fit=best is not None)
    return Refused(message, verdict.refusal, remedies=remedies, table=Table.of(points), best=best)


def two_mappings(own: Layer, other: Layer, choice: str) -> str:
    """The message for two layers of which either may be still. `choice` is the option that would settle it."""
    shifts = f"a shift of {_described(own)}, and one of {_described(other)}"
    return f"two mappings fit, as with a seam or drifting cloud: {shifts}; to choose, give {choice}"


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
    bands = {band.name: band.rms_px for band in found.bands or () if not band.borrowed_from}
    whole = max([accuracy.model_rms_px, *bands.values()])
    limit = asked or MOST_ERROR_PX * pixel_px
    if not decide([Evidence(-math.inf, error_px=whole if asked else still)], limit).refusal:
        return
    cause, remedies = _cause(found, is_still_accurate=still <= limit)
    over = f"--max-error {limit:g}" if asked else f"the default limit of {limit:.3g} px on still ground"
    message = f"the expected error of {_rounded_up(whole):g} px is over {over}, as {cause}"
    if asked and accuracy.model_rms_px <= limit:
        name = max(bands, key=lambda name: bands[name])
        message, remedies = f"band {name} has an expected error of {_rounded_up(whole):g} px, over {over}", []
    with advising(scenes, found.settings):
        raise Refused(message, Cause.INACCURATE, remedies=[*remedies, Remedy.MAX_ERROR], best=found)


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
