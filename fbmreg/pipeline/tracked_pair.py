"""A pair on which most ground may move: measure the field first, then choose the still ground in it and fit to that."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import RegistrationError, Remedy
from fbmreg.evidence.decision import MOST_ERROR_PX, Cause, decide
from fbmreg.evidence.layers import FRINGE
from fbmreg.evidence.regions import AROUND
from fbmreg.fitting.fit import MappingFit, fit_mapping, fit_roughly
from fbmreg.fitting.neighbours import nearest
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.candidates import Refined, Weighed
from fbmreg.pipeline.locate import by_headers, find_coarse
from fbmreg.pipeline.moving_ground import errors_at_blocks, given_as_stable, measured_from, rebased, tracker_of
from fbmreg.pipeline.refine import Refinement, fit_options
from fbmreg.pipeline.refusals import two_mappings
from fbmreg.pipeline.solve import Solved, concluded, weigh
from fbmreg.pipeline.warnings import chosen_over, where
from fbmreg.records.settings import Settings
from fbmreg.results.refusal import Refused
from fbmreg.scenes.scene import Scenes
from fbmreg.tiepoints import TiePoints
from fbmreg.tracking.datum import Datum, choose_datum
from fbmreg.tracking.measured import CellStatus, Motion, assess_motion, status_of
from fbmreg.tracking.rounds import track_blocks
from fbmreg.tracking.starts import grown
from fbmreg.tracking.tie_points import field_nodes, tie_points

_DATUM_NODES = 5000


def track_pair(scenes: Scenes, settings: Settings, workers: Workers) -> tuple[Solved, Motion]:
    """Measure the motion of all the ground, from the ground that is still.

    Args:
        scenes: The two images.
        settings: `stable` gives the still ground, and a `model` of "none" takes the headers' word in its place.
        workers: The threads to match on.

    Returns:
        The registration on still ground, which has not been held against `max_error`, and the motion from it.

    Raises:
        RegistrationError: The images do not match, or the still ground cannot be told.
    """
    whole = replace(scenes, reference=scenes.reference.whole)
    curved = settings.model if settings.model in ("homography", "polynomial", "local") else "auto"
    first_settings = settings.model_copy(update={"model": curved, "moving_ground": "ignore"})
    try:
        start, whole = find_coarse(whole, first_settings, workers)
    except RegistrationError:
        if not (scenes.are_placed and (settings.stable or settings.model == "none")):
            raise
        start = by_headers(whole, first_settings)
    weighed, samplings = weigh(whole, start, workers)
    first = weighed.refined[decide(weighed.evidence()).best]
    whole, sound = first.candidate.scenes, first.refinement.sound_fit
    mapping = sound.mapping if sound else start.mapping
    header = mapping.corrected(IDENTITY)

    tracker = tracker_of(whole, first.refinement, mapping)
    by_header = measured_from(tracker, header) if scenes.are_placed else None
    blocks = track_blocks(tracker, workers, by_header)
    status = status_of(tracker, blocks, by_header)
    is_still = (status == CellStatus.MEASURED) & given_as_stable(tracker, scenes)
    with advising(scenes, settings):
        if is_still.sum() < AROUND:
            what = "the ground that --stable marks" if settings.stable else "the ground"
            raise Refused(f"none of {what} could be matched", remedies=[Remedy.SAME_GROUND, Remedy.BAND])
        options = fit_options(first.refinement.matcher, settings)
        rng = np.random.default_rng(settings.seed)
        datum = None
        if settings.model != "none":
            nodes = _as_seen(field_nodes(tracker, blocks, is_still, _DATUM_NODES), first.refinement.points)
            nodes = replace(nodes, placed=mapping.placement(nodes.moving))
            datum = choose_datum(nodes, mapping, options.pixel_px, scenes.are_placed, rng)
            mapping = datum.layer.mapping
        if datum and not settings.stable:
            misses = np.hypot(*rebased(tracker, blocks, mapping).field[:2]) * tracker.reference.factor
            is_apart = is_still & (misses > FRINGE * datum.tolerance_px)
            is_still &= (misses < 2 * datum.tolerance_px) & ~grown(is_apart, 1)
            options = replace(options, misplacement_px=math.hypot(options.misplacement_px, datum.doubt_px))
        points = tie_points(tracker, blocks, status, is_still, mapping, settings.max_fragments)
        rough = fit_roughly(points, mapping, replace(options, model=_first_model(points, settings)), rng)
        fit = fit_mapping(rough, options if datum else replace(options, model="shift")) if rough else None
        if fit is None or not (datum is None or datum.layer.share):
            raise Refused("no still ground was found", Cause.CONTRADICTED, remedies=[Remedy.STABLE, Remedy.HEADERS])
        fit = fit if datum else _uncorrected(fit, header)
        refinement = Refinement(fit.points, fit, -math.inf, first.refinement.matcher, 1, True)
        best = Refined(replace(first.candidate, settings=settings), refinement)
        start = replace(start, settings=settings, notices=(*start.notices, *_notices(datum, settings)))
        solved = concluded(start, Weighed([best], {}), samplings, workers)
        limit_px = settings.max_error or MOST_ERROR_PX * options.pixel_px
        if datum and datum.rival and not settings.stable and datum.doubt_px > limit_px:
            message = two_mappings(datum.layer, datum.rival, "--stable over the still ground")
            raise Refused(message, Cause.AMBIGUOUS, best=solved.registration)
    errors = errors_at_blocks(tracker, solved.registration) * bool(datum)
    return solved, assess_motion(tracker, rebased(tracker, blocks, fit.mapping), status, errors, is_still & bool(datum))


def _as_seen(nodes: TiePoints, fragments: TiePoints) -> TiePoints:
    """With the brightness of the nearest fragment, by which cloud is told."""
    known = fragments[np.isfinite(fragments.levels).all(0)]
    return replace(nodes, levels=known.levels[:, nearest(known.moving, nodes.moving, 1)[:, 0]]) if len(known) else nodes


def _first_model(points: TiePoints, settings: Settings) -> str:
    """A few points on a strip of rock support a shift, and no affine."""
    return "shift" if settings.model in ("auto", "none") and points.inliers.sum() < AROUND else settings.model


def _uncorrected(fit: MappingFit, header: Mapping) -> MappingFit:
    """The headers' mapping. For all that is known, the whole of the displacement may be their error."""
    residuals = fit.points.reference - header.forward(fit.points.moving)
    options = replace(fit.options, model="none", misplacement_px=rms(residuals[:, fit.points.inliers] ** 2))
    points = replace(fit.points, residuals=residuals)
    return MappingFit(options, header, replace(fit.choice, name="none", structure=None, field=None), points)


def _notices(datum: Datum | None, settings: Settings) -> Iterator[Notice]:
    if datum is None:
        text = "the headers were taken as they are, so the cells' errors leave out the headers' own"
        yield Notice(Code.HEADERS_TAKEN, text)
    elif settings.stable:
        return
    elif datum.rival:
        seen = f"the ground {where(datum.layer.points)} was taken as still, but that {where(datum.rival.points)} may be"
        yield Notice(Code.STILL_GROUND_CHOSEN, f"{seen}; all errors allow for that, and --stable would settle it")
    elif datum.largest and datum.largest.share > datum.layer.share:
        yield chosen_over(datum.layer, datum.largest)
