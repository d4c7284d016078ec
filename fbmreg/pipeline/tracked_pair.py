"""A pair on which most ground may move: measure the field first, then choose the still ground in it and fit to that."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import RegistrationError, Remedy
from fbmreg.evidence.chance import is_beyond_chance, log10_false_alarms
from fbmreg.evidence.decision import MOST_ERROR_PX, WRONG_LAYER, Cause, decide
from fbmreg.evidence.layers import FRINGE, cloudiness
from fbmreg.evidence.regions import AROUND
from fbmreg.fitting.calibration import APART_PX
from fbmreg.fitting.fit import FitOptions, MappingFit, fit_mapping, fit_roughly
from fbmreg.fitting.neighbours import nearest
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.mapping import Mapping
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.candidates import Refined, Weighed
from fbmreg.pipeline.locate import by_headers, find_coarse
from fbmreg.pipeline.moving_ground import errors_at_blocks, given_as_stable, measured_from, rebased, tracker_of
from fbmreg.pipeline.refine import Refinement, fit_options
from fbmreg.pipeline.refusals import two_mappings
from fbmreg.pipeline.solve import Solved, concluded, weigh
from fbmreg.pipeline.striped_field import StripedField, about_stripes
from fbmreg.pipeline.warnings import chosen_over, where
from fbmreg.records.settings import Settings
from fbmreg.results.refusal import Refused
from fbmreg.results.registration import CoarseRegistration
from fbmreg.scenes.scene import Scenes
from fbmreg.tiepoints import Status, TiePoints
from fbmreg.tracking.datum import FITTED, Datum, choose_datum
from fbmreg.tracking.evidence import Tracker
from fbmreg.tracking.measured import CellStatus, Motion, assess_motion, status_of
from fbmreg.tracking.rounds import BlockField, track_blocks
from fbmreg.tracking.starts import grown
from fbmreg.tracking.tie_points import field_nodes, tie_points

_DATUM_NODES = 5000
_BY_CHANCE = 0.1  # more than the share of unrelated ground that the tracker matches


def track_pair(
    scenes: Scenes, settings: Settings, workers: Workers, remove_stripes: bool = False
) -> tuple[Solved, Motion]:
    """Measure the motion of all the ground, from the ground that is still.

    Args:
        scenes: The two images.
        settings: `stable` gives the still ground, and a `model` of "none" takes the headers' word in its place.
        workers: The threads to match on.
        remove_stripes: Whether to take the satellite's stripes out of the motion.

    Returns:
        The registration on still ground, which has not been held against `max_error`, and the motion from it.

    Raises:
        RegistrationError: The images do not match, or the still ground cannot be told.
    """
    start, whole = _start(scenes, settings, workers, is_vouched_for(settings))
    weighed, samplings = weigh(whole, start, workers)
    first = weighed.refined[decide(weighed.evidence()).best]
    field = _Field.measured(first, workers)
    options = fit_options(first.refinement.matcher, settings)
    rng = np.random.default_rng(settings.seed)
    is_still = (field.status == CellStatus.MEASURED) & given_as_stable(field.tracker, scenes)
    with advising(scenes, settings):
        if is_still.sum() < AROUND:
            what = "the ground that --stable marks" if settings.stable else "the ground"
            raise Refused(f"none of {what} could be matched", remedies=[Remedy.SAME_GROUND, Remedy.BAND])
        datum = None if settings.model == "none" else field.datum(is_still, options.pixel_px, rng)
        striped = field.striped(datum, is_still, bool(settings.stable))
        track = striped.track(scenes.reference.record.grid)
        destriped = striped.removed_from(field.blocks, track, workers) if track and remove_stripes else None
        if destriped:
            field = replace(field, blocks=destriped.blocks)
            datum = datum and field.datum(is_still, options.pixel_px, rng)
        del striped
        if datum and not settings.stable:
            is_still &= field.ground_of(datum)
            options = replace(options, misplacement_px=math.hypot(options.misplacement_px, datum.doubt_px))
        fit = field.fit(is_still, datum, options, settings.max_fragments, rng)
        if fit is None:
            raise Refused("no still ground was found", Cause.CONTRADICTED, remedies=[Remedy.STABLE, Remedy.HEADERS])
        alarms = -math.inf if start.coarse.patches else _false_alarms(fit.points)  # the coarse check was beyond chance
        refinement = Refinement(fit.points, fit, alarms, first.refinement.matcher, 1, True)
        best = Refined(replace(first.candidate, settings=settings), refinement)
        seen = _as_seen(fit.points, first.refinement.points)
        notices = (*start.notices, *about_datum(datum, settings), *_about_cloud(seen, options.pixel_px))
        notices += tuple(about_stripes(track, remove_stripes))
        start = replace(start, settings=settings, notices=notices)
        stored = _misplaced(best, track.rms_px) if track and remove_stripes else best
        solved = concluded(start, Weighed([stored], {}), samplings, workers)
        limit_px = settings.max_error or MOST_ERROR_PX * options.pixel_px
        if datum and datum.rival and not settings.stable and datum.doubt_px > limit_px:
            message = two_mappings(datum.layer, datum.rival, "--stable over the still ground")
            raise Refused(message, Cause.AMBIGUOUS, best=solved.registration)
    errors = errors_at_blocks(field.tracker, solved.registration) * bool(datum)
    if destriped and best.assessment:  # the motion is rid of the stripes, though the mapping is not
        own = errors_at_blocks(field.tracker, replace(solved.registration, error_map=best.assessment.error_map()))
        errors = np.sqrt(own**2 * bool(datum) + 2 * destriped.variances)
        is_still &= destriped.is_still | bool(settings.stable)
    blocks = rebased(field.tracker, field.blocks, fit.mapping)
    return solved, assess_motion(field.tracker, blocks, field.status, errors, is_still & bool(datum))


def measure_pair(
    scenes: Scenes, settings: Settings, workers: Workers, may_take_headers: bool, is_thorough: bool
) -> tuple[Motion, Mapping]:
    """The motion of all the ground from a rough mapping, which may follow ice, and that mapping. No datum is chosen.

    Raises:
        RegistrationError: The images do not match.
    """
    start, whole = _start(scenes, settings, workers, may_take_headers, is_thorough)
    weighed = weigh(whole, start, workers)[0]
    field = _Field.measured(weighed.refined[decide(weighed.evidence()).best], workers)
    nothing = np.zeros(field.status.shape, bool)
    points = tie_points(field.tracker, field.blocks, field.status, nothing, field.start, _DATUM_NODES)
    if not np.isfinite(points.reference).any() or not (start.coarse.patches or is_beyond_chance(_false_alarms(points))):
        raise Refused("no more of the ground matches than chance would give")
    return assess_motion(field.tracker, field.blocks, field.status, nothing.astype(np.float32), nothing), field.start


def is_vouched_for(settings: Settings) -> bool:
    """Whether the user has said what the datum is. The headers will then do as a start, if no search finds one."""
    return bool(settings.stable) or settings.model == "none"


def _start(
    scenes: Scenes, settings: Settings, workers: Workers, may_take_headers: bool, is_thorough: bool = True
) -> tuple[CoarseRegistration, Scenes]:
    """From all the ground, still or not."""
    whole = replace(scenes, reference=scenes.reference.whole)
    model = settings.model if settings.model in ("homography", "polynomial", "local") else "auto"
    rough = settings.model_copy(update={"model": model, "moving_ground": "ignore"})
    try:
        return find_coarse(whole, rough, workers, is_thorough)
    except RegistrationError:
        if scenes.are_placed and may_take_headers:
            return by_headers(whole, rough), whole
        raise


@dataclass(frozen=True)
class _Field:
    """The blocks as they were tracked from `start`, the mapping of a first candidate, which may well follow ice."""

    first: Refined
    start: Mapping
    tracker: Tracker
    blocks: BlockField
    status: np.ndarray

    @classmethod
    def measured(cls, first: Refined, workers: Workers) -> "_Field":
        scenes, sound = first.candidate.scenes, first.refinement.sound_fit
        start = sound.mapping if sound else first.candidate.mapping
        tracker = tracker_of(scenes, first.refinement, start)
        by_header = measured_from(tracker, start.uncorrected) if scenes.are_placed else None
        blocks = track_blocks(tracker, workers, by_header)
        return cls(first, start, tracker, blocks, status_of(tracker, blocks, by_header))

    def datum(self, may_be_still: np.ndarray, pixel_px: float, rng: np.random.Generator) -> Datum:
        nodes = _as_seen(
            field_nodes(self.tracker, self.blocks, may_be_still, _DATUM_NODES), self.first.refinement.points
        )
        nodes = replace(nodes, placed=self.start.placement(nodes.moving))
        return choose_datum(nodes, self.start, pixel_px, self.first.candidate.scenes.are_placed, rng)

    def striped(self, datum: Datum | None, may_be_still: np.ndarray, is_marked: bool) -> StripedField:
        mapping = datum.layer.mapping if datum else self.start.uncorrected
        return StripedField(self.tracker, rebased(self.tracker, self.blocks, mapping).field, may_be_still, is_marked)

    def ground_of(self, datum: Datum) -> np.ndarray:
        """The blocks that belong to it, and do not touch ground that lies apart."""
        field = rebased(self.tracker, self.blocks, datum.layer.mapping).field
        misses = np.hypot(*field[:2]) * self.tracker.reference.factor
        is_apart = (self.status == CellStatus.MEASURED) & (misses > FRINGE * datum.tolerance_px)
        return (misses < FITTED * datum.tolerance_px) & ~grown(is_apart, 1) & bool(datum.layer.share)

    def fit(
        self, is_still: np.ndarray, datum: Datum | None, options: FitOptions, most: int, rng: np.random.Generator
    ) -> MappingFit | None:
        """To at most so many tie points on the still blocks. With no datum, the mapping is the headers'."""
        mapping = datum.layer.mapping if datum else self.start
        points = tie_points(self.tracker, self.blocks, self.status, is_still, mapping, most)
        # A few points on a strip of rock support a shift and no more.
        if datum is None or (options.model == "auto" and points.inliers.sum() < AROUND):
            options = replace(options, model="shift")

        def fitted(options: FitOptions) -> MappingFit | None:
            rough = fit_roughly(points, mapping, options, rng)
            return fit_mapping(rough, options) if rough else None

        fit = fitted(options)
        if fit and options.model == "auto" and _is_unproven(fit):
            fit = replace(fitted(replace(options, model="shift")) or fit, options=options)
        return _uncorrected(fit, mapping.uncorrected) if fit and datum is None else fit


def _misplaced(best: Refined, rms_px: float) -> Refined:
    """With a further error that its mapping does not follow."""
    fit = best.refinement.fit
    assert fit is not None
    options = replace(fit.options, misplacement_px=math.hypot(fit.options.misplacement_px, rms_px))
    return replace(best, refinement=replace(best.refinement, fit=replace(fit, options=options)))


def _is_unproven(fit: MappingFit) -> bool:
    """Shadows and creep displace still ground in patches, and a trend of under half their size may be theirs."""
    if fit.choice.name not in ("similarity", "affine"):
        return False
    used = fit.points[fit.points.inliers]
    trend = np.var(fit.mapping.correction(used.placed) - used.placed, 1).sum()
    return bool(math.sqrt(trend) < rms(fit.errors_at(used.moving).structure) / 2)


def _false_alarms(points: TiePoints) -> float:
    """Of so many squares having matched. Four of them may owe that to one large fragment."""
    tried = points[points.status != Status.NO_TEXTURE][::4]
    return float(log10_false_alarms(np.where(np.isfinite(tried.reference[0]), _BY_CHANCE, 1.0)))


def _as_seen(nodes: TiePoints, fragments: TiePoints) -> TiePoints:
    """With the brightness of the nearest fragment, by which cloud is told."""
    known = fragments[np.isfinite(fragments.levels).all(0)]
    return replace(nodes, levels=known.levels[:, nearest(known.moving, nodes.moving, 1)[:, 0]]) if len(known) else nodes


def _uncorrected(fit: MappingFit, header: Mapping) -> MappingFit:
    """The headers' mapping. For all that is known, the whole of the displacement may be their error."""
    residuals = fit.points.reference - header.forward(fit.points.moving)
    options = replace(fit.options, model="none", misplacement_px=rms(residuals[:, fit.points.inliers] ** 2))
    points = replace(fit.points, residuals=residuals)
    return MappingFit(options, header, replace(fit.choice, name="none", structure=None, field=None), points)


def about_datum(datum: Datum | None, settings: Settings) -> Iterator[Notice]:
    if settings.model == "none":
        text = "the headers were taken as they are, so the cells' errors leave out the headers' own"
        yield Notice(Code.HEADERS_TAKEN, text)
    elif settings.stable or datum is None:
        return
    elif datum.rival:
        seen = f"the ground {where(datum.layer.points)} was taken as still, but that {where(datum.rival.points)} may be"
        yield Notice(Code.STILL_GROUND_CHOSEN, f"{seen}; all errors allow for that, and --stable would settle it")
    elif datum.largest and datum.largest.share > datum.layer.share:
        yield chosen_over(datum.layer, datum.largest)


def _about_cloud(points: TiePoints, pixel_px: float) -> Iterator[Notice]:
    """Its cells are kept, as small glaciers between dark ridges look the same."""
    moved = points[points.moved & (np.hypot(*points.residuals) > APART_PX * pixel_px)]
    if cloudiness(moved, points[points.inliers]) > -math.log(WRONG_LAYER):
        seen = f"what moved, by about {np.median(np.hypot(*moved.residuals)):.1f} px, is bright and scattered"
        yield Notice(Code.MAY_BE_CLOUD, f"{seen}, as drifting cloud is; if it is cloud, give --ref-mask and --mask")
