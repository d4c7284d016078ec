"""The loop that joins matching and fitting: tile, match, fit, and again from the better mapping while it moves."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import RegistrationError
from fbmreg.estimators.registry import estimator_named
from fbmreg.evidence.chance import chance_of_landing, is_beyond_chance, log10_false_alarms_of_clearest
from fbmreg.fine_stage.matching import Matcher, MatchOptions, in_clusters
from fbmreg.fine_stage.tiling import Cluster, Tiling, clusters_at
from fbmreg.fine_stage.verified import VerifiedGround
from fbmreg.fitting.calibration import APART_PX, FARTHEST_PX
from fbmreg.fitting.fit import FitOptions, MappingFit, fit_mapping, fit_roughly
from fbmreg.fitting.lean import is_to_be_fitted
from fbmreg.fitting.models import Model
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.pipeline.fragments import adaptive_sampling
from fbmreg.records.settings import Settings
from fbmreg.sensor.resolution import CommonResolution
from fbmreg.sensor.sampling import OWN_PIXELS, Samplings
from fbmreg.tiepoints import Status, TiePoints

_log = logging.getLogger(__name__)

MOST_PASSES = 8
TOO_LITTLE_SHARED = "the images share too few valid pixels for one fragment; check their overlap and masks"

_ENOUGH_FRAGMENTS = 140  # where an estimator wants larger ones, they grow while so many fit in the overlap


@dataclass(frozen=True)
class Refinement:
    """How a start fared.

    Attributes:
        matcher: What matched the fragments.
        clusters: The last of those. They do not overlap.
        start: The mapping that they were matched from.
        matched: Their tie points, as the matcher gave them.
        points: The same, as the fit judged them.
        fit: To all the ground, as far as one mapping follows it. None if the points support no mapping at all. On a
            small overlap it rests on further points too.
        log10_false_alarms: Of the points' agreement.
        passes: How many times they were matched.
        is_settled: Whether the mapping stood still at the last pass.
        overlapping: The clusters of those further points.
    """

    matcher: Matcher
    clusters: list[Cluster]
    start: Mapping
    matched: TiePoints
    points: TiePoints
    fit: MappingFit | None
    log10_false_alarms: float
    passes: int
    is_settled: bool
    overlapping: Sequence[Cluster] = ()

    @property
    def is_beyond_chance(self) -> bool:
        return bool(is_beyond_chance(self.log10_false_alarms))

    @property
    def sound_fit(self) -> MappingFit | None:
        """The fit, if it has settled and is beyond chance."""
        return self.fit if self.is_settled and self.is_beyond_chance else None


def refine(
    reference: Image,
    moving: Image,
    mapping: Mapping,
    settings: Settings,
    workers: Workers,
    *,
    coarse_residual_px: float,
    samplings: Samplings = (OWN_PIXELS, OWN_PIXELS),
    speckled: tuple[bool, bool] = (False, False),
    ground: VerifiedGround | None = None,
) -> Refinement:
    """Refine a mapping that is good to about a pixel, to a small fraction of one.

    Args:
        reference: The image that stays put.
        moving: The image to register.
        mapping: The start, from moving to reference pixels.
        settings: The estimator, the model, and the number and size of the fragments.
        workers: The threads to match on.
        coarse_residual_px: The RMS error of the start, in reference pixels. It sets how far fragments are searched.
        samplings: Each image's true resolution.
        speckled: Whether each is radar, in decibels.
        ground: Of the moving image, if the fragments are to lie on that, and not all over the overlap.

    Returns:
        The fit and the evidence for it, on which nothing has been decided yet.

    Raises:
        RegistrationError: The images share too little for one fragment.
    """
    pair = CommonResolution.of(reference, moving, mapping, samplings)
    # Relief of unknown strength is still in the images, and may be larger than what the coarse check kept.
    wanted_px = math.inf if is_to_be_fitted(mapping) else 1 + 5 * coarse_residual_px / pair.reference.factor
    overlap = moving.box.under(reference.box, mapping.inverse)
    settings = suited_to_estimator(settings, overlap.area / pair.moving.factor**2)
    options = replace(match_options(settings, wanted_px), speckled=speckled)
    return _settle(pair, mapping, options, settings, workers, ground)


def _settle(
    pair: CommonResolution,
    mapping: Mapping,
    matching: MatchOptions,
    settings: Settings,
    workers: Workers,
    ground: VerifiedGround | None,
) -> Refinement:
    """Match and fit until the mapping stands still."""
    tiling = Tiling.of(pair, mapping, settings.fragment_px)
    most = settings.max_fragments
    has_reserve = ground is None and adaptive_sampling.has_choice(tiling, most)
    if ground is None:
        clusters = tiling.even(most // 2 if has_reserve else most)
    else:
        positions = ground.spread(settings.fragment_px * pair.moving.factor, most)
        clusters = clusters_at(pair.moving, pair.moving.from_image(positions), settings.fragment_px)
        for each in clusters if settings.fragment_px * pair.moving.factor > ground.side_px else ():
            each.values[ground.hidden(pair.moving.to_image(centres(each.box)))] = np.nan
    if not clusters:
        raise RegistrationError(TOO_LITTLE_SHARED)
    matcher = Matcher.of(pair, clusters, mapping, matching)
    options = fit_options(matcher, settings)

    proposed = mapping
    known: dict[Box, TiePoints] = {}  # each cluster's tie points from the present mapping
    for passes in range(1, MOST_PASSES + 1):
        new = [cluster for cluster in clusters if cluster.box not in known]
        known |= zip([cluster.box for cluster in new], matcher.match(new, mapping, workers), strict=True)
        points = in_clusters([known[cluster.box] for cluster in clusters])
        rng = np.random.default_rng([settings.seed, passes])
        start, used = mapping, clusters
        fit, alarms = fit_and_test(points, start, proposed, replace(options, is_survey=has_reserve), rng)
        real = fit if is_beyond_chance(alarms) else None
        # A poor start reaches only some fragments, so a fit that chance would not be expected to give is tried too.
        is_still = fit is None or alarms > 0 or _is_still(fit, mapping, passes)
        wanted = adaptive_sampling.next_clusters(tiling, clusters, real, most) if has_reserve else clusters
        if is_still and wanted is clusters:
            break
        if fit and not is_still:
            mapping = fit.mapping
            known = {}
        clusters = wanted
        has_reserve = False
    alarms = alarms if fit else math.inf
    refined = Refinement(matcher, used, start, points, fit.points if fit else points, fit, alarms, passes, is_still)
    may_add = ground is None and not matcher.estimator.traits.is_dense
    if may_add and (fit := refined.sound_fit) and _is_short_of_fragments(fit, most):
        more = tiling.interleaved()
        points = in_clusters([*(known[each.box] for each in clusters), *matcher.match(more, mapping, workers)])
        denser = fit_overlapping(points, mapping, options, np.random.default_rng([settings.seed, passes]))
        refined = replace(refined, fit=denser, overlapping=more) if denser else refined
    # Every fit is held against an affine. With few points to spare beyond that, nothing shows their error.
    has_spare = refined.fit and refined.fit.points.inliers.sum() >= Model("affine", tiling.shared).size
    return refined if has_spare else replace(refined, log10_false_alarms=math.inf)


def fit_overlapping(
    points: TiePoints, start: Mapping, options: FitOptions, rng: np.random.Generator
) -> MappingFit | None:
    """The fit to fragments that overlap, from the arguments of `fit_roughly`."""
    rough = fit_roughly(points, start, options, rng)
    return fit_mapping(rough, replace(options, are_overlapping=True)) if rough else None


def fit_and_test(
    points: TiePoints, start: Mapping, proposed: Mapping, options: FitOptions, rng: np.random.Generator
) -> tuple[MappingFit | None, float]:
    """The fit, or None if the points support none; and the logarithm of the false alarms of their agreement.

    The arguments are those of `fit_roughly`, and the mapping that was `proposed` before any fragment was matched.
    """
    rough = fit_roughly(points, start, options, rng)
    if rough is None:
        return None, math.inf
    level = rough.level[points.inliers]
    order = np.argsort(level.variances.sum(0))
    area = ((2 * options.search_px + 1) / options.pixel_px) ** 2

    def false_alarms(misses: np.ndarray, free: int) -> float:
        chances = chance_of_landing(np.hypot(*misses)[order] / options.pixel_px, area)
        return log10_false_alarms_of_clearest(chances, free)

    # A mapping that was not fitted to the points needs fewer of them to bear it out.
    misses = points.reference - proposed.forward(points.moving)
    by_fit = false_alarms(level.reference - rough.fit.correction(level.placed), rough.fit.model.least_points)
    alarms = math.log10(2) + min(by_fit, false_alarms(misses[:, points.inliers], 0))
    if is_beyond_chance(alarms) and not is_beyond_chance(by_fit):  # the points that the fit rests on may be wrong ones
        is_far = np.hypot(*misses) > FARTHEST_PX * options.pixel_px
        rough = fit_roughly(points.with_status(points.inliers & is_far, Status.OUTLIER), rough.start, options, rng)
    return fit_mapping(rough, options) if rough else None, alarms


def fit_options(matcher: Matcher, settings: Settings) -> FitOptions:
    """For tie points that this matcher gave."""
    pair = matcher.pair
    return FitOptions(
        settings.model,
        pair.moving.image.box,
        matcher.search_px,
        pair.pixel_px * matcher.estimator.traits.tolerance_px,
        pair.reference.factor,
        matcher.estimator.pixel_locking(math.hypot(*matcher.options.blur_px) / math.sqrt(2)),
        settings.moving_ground,
        pair.misplacement_px,
        fragment_px=matcher.options.fragment_px * pair.moving.factor,
    )


def _is_short_of_fragments(fit: MappingFit, most: int) -> bool:
    """Then fragments that overlap add precision, as a weak match depends much on just which pixels it holds.

    They add no evidence, because they are no independent trials.
    """
    is_few = len(fit.points) < min(_ENOUGH_FRAGMENTS, most / 4)
    return is_few and not fit.choice.is_wavy and adaptive_sampling.more_would_help(fit)


def _is_still(fit: MappingFit, start: Mapping, passes: int) -> bool:
    used = fit.points.moving[:, fit.points.inliers]
    moved = rms((fit.mapping.forward(used) - start.forward(used)) ** 2)
    message = "pass %d: %d of %d fragments agree with the %s model, and move the mapping by %.3f px"
    _log.info(message, passes, used.shape[1], len(fit.points), fit.choice.name, moved)
    # The estimator does not depend on a start that is this near.
    return moved < APART_PX / 2 * fit.options.pixel_px or moved < rms(fit.errors_at(used).total)


def suited_to_estimator(settings: Settings, area: float) -> Settings:
    """With the fragments that its estimator needs, on an overlap of so many pixels."""
    traits = estimator_named(settings.estimator).traits
    if traits.fragment_px is None:
        return settings
    side = max(int(np.clip(math.sqrt(area / _ENOUGH_FRAGMENTS), *traits.fragment_px)), settings.fragment_px)
    most = max(settings.max_fragments // traits.fragment_cost, min(settings.max_fragments, _ENOUGH_FRAGMENTS))
    changes = {"fragment_px": side, "ref_fragment_px": None, "max_fragments": most, "starts": "screened"}
    return settings.model_copy(update=changes)


def match_options(settings: Settings, wanted_px: float = 0) -> MatchOptions:
    """With a search that is as near to `wanted_px` as the estimator allows."""
    return MatchOptions(
        estimator=settings.estimator,
        fragment_px=settings.fragment_px,
        ref_fragment_px=settings.ref_fragment_px,
        search_px=math.ceil(np.clip(wanted_px, *estimator_named(settings.estimator).traits.search_px)),
        blur_px=(settings.ref_blur_px, settings.blur_px),
        noise=(settings.ref_noise, settings.noise),
        shift_only=settings.fragment_fit == "shift",
        nine_starts=settings.starts == "nine",
    )
