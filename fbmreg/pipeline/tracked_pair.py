"""A pair on which most ground may move: measure the field first, then choose the still ground in it and fit to that."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import Remedy
from fbmreg.evidence.chance import is_beyond_chance, log10_false_alarms
from fbmreg.evidence.decision import MOST_ERROR_PX, WRONG_LAYER, Cause
from fbmreg.evidence.layers import FRINGE, cloudiness
from fbmreg.evidence.regions import AROUND
from fbmreg.fitting.calibration import APART_PX
from fbmreg.fitting.fit import FitOptions, MappingFit, RoughFit, fit_mapping, fit_roughly
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.flow import bilinear
from fbmreg.geometry.image import View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.candidates import Refined, Weighed
from fbmreg.pipeline.moving_ground import errors_at_blocks, given_as_stable, measured_from, rebased, tracker_of
from fbmreg.pipeline.refine import Refinement, fit_options
from fbmreg.pipeline.refusals import two_mappings
from fbmreg.pipeline.solve import Solved, concluded
from fbmreg.pipeline.striped_field import StripedField, about_stripes
from fbmreg.pipeline.tracking_start import Start, find_start
from fbmreg.pipeline.warnings import chosen_over, where
from fbmreg.records.settings import Settings
from fbmreg.results.refusal import Refused
from fbmreg.scenes.scene import Scenes
from fbmreg.tiepoints import Status, TiePoints
from fbmreg.tracking.blocks import kink_variances, track_blocks
from fbmreg.tracking.datum import FITTED, Datum, choose_datum
from fbmreg.tracking.masks import grown, nearest_filled
from fbmreg.tracking.measured import Motion, assess_motion
from fbmreg.tracking.tie_points import field_nodes, tie_points
from fbmreg.tracking.tile import BlockField
from fbmreg.tracking.tracker import Tracker

_DATUM_NODES = 3000
_LEVEL_PX, _LEVELS_A_SIDE = 8, 700  # the least side of the squares whose brightness is taken, and the most of them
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
    start = find_start(scenes, settings, workers, is_vouched_for(settings))
    coarse = start.coarse
    field = _Field.measured(start, workers)
    options = fit_options(start.matcher, settings)
    rng = np.random.default_rng(settings.seed)
    is_still = field.blocks.is_measured & given_as_stable(field.tracker, scenes)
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
            striped = field.striped(datum, is_still, bool(settings.stable))
        if datum and not settings.stable:
            is_still &= field.ground_of(datum, striped.displacement)
            options = replace(options, misplacement_px=math.hypot(options.misplacement_px, datum.doubt_px))
        del striped
        # The fit is only the field's zero, and finding the structure of more points would cost a tenth of the run.
        fit = field.fit(is_still, datum, options, max(settings.max_fragments // 2, AROUND), rng)
        if fit is None:
            raise Refused("no still ground was found", Cause.CONTRADICTED, remedies=[Remedy.STABLE, Remedy.HEADERS])
        alarms = -math.inf if coarse.coarse.patches else _false_alarms(fit.points)  # the coarse check was beyond chance
        refinement = Refinement(fit.points, fit, alarms, start.matcher, 1, True)
        best = Refined(replace(start.candidate, settings=settings), refinement)
        seen = _with_levels(fit.points, start.candidate.scenes)
        notices = (*coarse.notices, *about_datum(datum, settings), *_about_cloud(seen, options.pixel_px))
        notices += tuple(about_stripes(track, remove_stripes))
        coarse = replace(coarse, settings=settings, notices=notices)
        stored = _misplaced(best, track.rms_px) if track and remove_stripes else best
        solved = concluded(coarse, Weighed([stored], {}), start.samplings, workers)
        limit_px = settings.max_error or MOST_ERROR_PX * options.pixel_px
        if datum and datum.rival and not settings.stable and datum.doubt_px > limit_px:
            message = two_mappings(datum.layer, datum.rival, "--stable over the still ground")
            raise Refused(message, Cause.AMBIGUOUS, best=solved.registration)
    field = replace(field, blocks=field.blocks.without_evidence())
    errors = errors_at_blocks(field.tracker, solved.registration) * bool(datum)
    if destriped and best.assessment:  # the motion is rid of the stripes, though the mapping is not
        own = errors_at_blocks(field.tracker, replace(solved.registration, error_map=best.assessment.error_map()))
        errors = np.sqrt(own**2 * bool(datum) + 2 * destriped.variances)
        is_still &= destriped.is_still | bool(settings.stable)
    elif datum and track and track.is_plain:  # the field follows them, so no window takes them for an error
        errors = np.hypot(errors, np.float32(track.rms_px))
    field.blocks.field[:2] = field.displacement_from(fit.mapping)
    kinks = kink_variances(field.blocks, workers)
    return solved, assess_motion(field.tracker, field.blocks, errors, is_still & bool(datum), kinks)


def measure_pair(
    scenes: Scenes, settings: Settings, workers: Workers, may_take_headers: bool, is_thorough: bool
) -> tuple[Motion, Mapping]:
    """The motion of all the ground from a rough mapping, which may follow ice, and that mapping. No datum is chosen.

    Raises:
        RegistrationError: The images do not match.
    """
    start = find_start(scenes, settings, workers, may_take_headers, is_thorough)
    field = _Field.measured(start, workers)
    nothing = np.zeros(field.blocks.status.shape, bool)
    if not field.blocks.is_measured.any() or not (start.coarse.coarse.patches or field.is_beyond_chance()):
        raise Refused("no more of the ground matches than chance would give")
    return assess_motion(field.tracker, field.blocks, nothing.astype(np.float32), nothing), field.mapping


def is_vouched_for(settings: Settings) -> bool:
    """Whether the user has said what the datum is. The headers will then do as a start, if no search finds one."""
    return bool(settings.stable) or settings.model == "none"


@dataclass(frozen=True)
class _Field:
    """The blocks as they were tracked from the start's mapping, which may well follow ice."""

    start: Start
    tracker: Tracker
    blocks: BlockField
    workers: Workers

    @classmethod
    def measured(cls, start: Start, workers: Workers) -> "_Field":
        scenes, mapping = start.candidate.scenes, start.candidate.mapping
        tracker = tracker_of(scenes, start.matcher, start.fragments, mapping)
        by_header = measured_from(tracker, mapping.uncorrected) if scenes.are_placed else None
        return cls(start, tracker, track_blocks(tracker, workers, by_header), workers)

    @property
    def mapping(self) -> Mapping:
        return self.start.candidate.mapping

    def is_beyond_chance(self) -> bool:
        nothing = np.zeros(self.blocks.status.shape, bool)
        return bool(
            is_beyond_chance(_false_alarms(tie_points(self.tracker, self.blocks, nothing, self.mapping, _DATUM_NODES)))
        )

    def datum(self, may_be_still: np.ndarray, pixel_px: float, rng: np.random.Generator) -> Datum:
        scenes = self.start.candidate.scenes
        nodes = _with_levels(field_nodes(self.tracker, self.blocks, may_be_still, _DATUM_NODES), scenes)
        nodes = replace(nodes, placed=self.mapping.placement(nodes.moving))
        return choose_datum(nodes, self.mapping, pixel_px, scenes.are_placed, rng)

    def displacement_from(self, mapping: Mapping) -> np.ndarray:
        return rebased(self.tracker, self.blocks.field[:2], mapping, self.workers)

    def striped(self, datum: Datum | None, may_be_still: np.ndarray, is_marked: bool) -> StripedField:
        displacement = self.displacement_from(datum.layer.mapping if datum else self.mapping.uncorrected)
        return StripedField(self.tracker, displacement, self.blocks.field[2:], may_be_still, is_marked)

    def ground_of(self, datum: Datum, displacement: np.ndarray) -> np.ndarray:
        """The blocks that belong to it, and do not touch ground that lies apart. The displacement is from it."""
        misses = np.hypot(*displacement) * self.tracker.reference.factor
        is_apart = self.blocks.is_measured & (misses > FRINGE * datum.tolerance_px)
        return (misses < FITTED * datum.tolerance_px) & ~grown(is_apart, 1) & bool(datum.layer.share)

    def fit(
        self, is_still: np.ndarray, datum: Datum | None, options: FitOptions, most: int, rng: np.random.Generator
    ) -> MappingFit | None:
        """To at most so many tie points on the still blocks. With no datum, the mapping is the headers'."""
        mapping = datum.layer.mapping if datum else self.mapping
        points = tie_points(self.tracker, self.blocks, is_still, mapping, most)
        # A few points on a strip of rock support a shift and no more.
        if datum is None or (options.model == "auto" and points.inliers.sum() < AROUND):
            options = replace(options, model="shift")

        rough = fit_roughly(points, mapping, options, rng)
        fit = None
        if rough and options.model == "auto":
            fit = _shift_unless_proven(rough, options, rng)
        if rough and not fit:
            fit = fit_mapping(rough, options)
        return _uncorrected(fit, mapping.uncorrected) if fit and datum is None else fit


def _misplaced(best: Refined, rms_px: float) -> Refined:
    """With a further error that its mapping does not follow."""
    fit = best.refinement.fit
    assert fit is not None
    options = replace(fit.options, misplacement_px=math.hypot(fit.options.misplacement_px, rms_px))
    return replace(best, refinement=replace(best.refinement, fit=replace(fit, options=options)))


def _shift_unless_proven(rough: RoughFit, options: FitOptions, rng: np.random.Generator) -> MappingFit | None:
    """Shadows and creep displace still ground in patches, and a trend of under half their size may be theirs."""
    used = rough.level[rough.level.inliers][rough.fit.inliers]
    fitted = rough.fit.correction(used.placed)
    trend_px = math.sqrt(np.var(fitted - used.placed, 1).sum())
    if trend_px > rms((used.reference - fitted) ** 2) / 2:  # the patches are only a part of that scatter
        return None
    as_shift = replace(options, model="shift")
    shifted = fit_roughly(rough.points, rough.start, as_shift, rng)
    fit = fit_mapping(shifted, as_shift) if shifted else None
    if fit and trend_px < rms(fit.errors_at(used.moving).structure) / 2:
        return replace(fit, options=options)
    return None


def _false_alarms(points: TiePoints) -> float:
    """Of so many squares having matched. Four of them may owe that to one large fragment."""
    tried = points[points.status != Status.NO_TEXTURE][::4]
    return float(log10_false_alarms(np.where(np.isfinite(tried.reference[0]), _BY_CHANCE, 1.0)))


def _with_levels(points: TiePoints, scenes: Scenes) -> TiePoints:
    """With the brightness of the ground around each, by which cloud is told."""
    levels = []
    for image, positions in ((scenes.reference.image, points.reference), (scenes.moving.image, points.moving)):
        part = Box.around(positions, 1).within(image.box)
        factor = min(max(_LEVEL_PX, math.ceil(max(part.shape) / _LEVELS_A_SIDE)), *part.shape)
        view = View(image, part, factor).for_display()
        levels.append(bilinear(nearest_filled(view.values, np.isfinite(view.values)), view.from_image(positions) - 0.5))
    return replace(points, levels=np.array(levels))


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
