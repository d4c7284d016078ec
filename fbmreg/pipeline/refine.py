"""The loop that joins matching and fitting: tile, match, fit, and again from the better mapping while it moves."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import RegistrationError
from fbmreg.estimators.registry import estimator_named
from fbmreg.evidence.chance import is_beyond_chance
from fbmreg.evidence.failures import unexplained_failures
from fbmreg.evidence.ground import GroundMap
from fbmreg.evidence.layers import fit_still_layer, without_layers
from fbmreg.fine_stage.matching import Matcher, MatchOptions, in_clusters
from fbmreg.fine_stage.tiling import Tiling, clusters_at
from fbmreg.fitting.calibration import APART_PX
from fbmreg.fitting.fit import FitOptions, MappingFit, fit_mapping, fit_roughly
from fbmreg.fitting.lean import is_to_be_fitted
from fbmreg.fitting.models import Model
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.pipeline import adaptive_sampling
from fbmreg.pipeline.outlier_regions import search_elsewhere
from fbmreg.records.settings import Settings
from fbmreg.sensor.resolution import CommonResolution
from fbmreg.sensor.sampling import OWN_PIXELS, Samplings
from fbmreg.tiepoints import TiePoints

_log = logging.getLogger(__name__)

MOST_PASSES = 8
TOO_LITTLE_SHARED = "the images share too few valid pixels for one fragment; check their overlap and masks"

_ENOUGH_FRAGMENTS = 140  # where an estimator wants larger ones, they grow while so many fit in the overlap


@dataclass(frozen=True)
class Refinement:
    """How a start fared.

    Attributes:
        points: The last tie points that do not overlap, as they were judged. They are the evidence.
        fit: None if they support no mapping at all. On a small overlap it rests on further points too.
        log10_false_alarms: Of their agreement.
        matcher: What matched them.
        passes: How many times they were matched.
        is_settled: Whether the mapping stood still at the last pass.
    """

    points: TiePoints
    fit: MappingFit | None
    log10_false_alarms: float
    matcher: Matcher
    passes: int
    is_settled: bool

    @property
    def sound_fit(self) -> MappingFit | None:
        """The fit, if it has settled and is beyond chance."""
        return self.fit if self.is_settled and is_beyond_chance(self.log10_false_alarms) else None

    @cached_property
    def ground(self) -> GroundMap:
        """Which ground the tie points verified, and which lies apart from the mapping. It needs a fit."""
        assert self.fit is not None
        return GroundMap(self.points, unexplained_failures(self.points), self.fit.options.pixel_px)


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
    others: Sequence[Mapping] = (),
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
        others: The mappings of other candidates, where fragments that fail are looked for too.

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
    return settle(pair, mapping, options, settings, workers, others=others)


def settle(
    pair: CommonResolution,
    mapping: Mapping,
    matching: MatchOptions,
    settings: Settings,
    workers: Workers,
    positions: np.ndarray | None = None,
    others: Sequence[Mapping] = (),
) -> Refinement:
    """Match and fit until the mapping stands still, and then look for the fragments that it left out.

    The fragments lie at `positions`, (2, n) moving pixels, or else are spread over the overlap.
    """
    shared = pair.moving.box.under(pair.reference.box, pair.inverse(mapping))
    tiling = Tiling(pair.reference, pair.moving, pair.forward(mapping), shared, settings.fragment_px)
    most = settings.max_fragments
    has_reserve = positions is None and adaptive_sampling.has_choice(tiling, most)
    if positions is None:
        clusters = tiling.even(most // 2 if has_reserve else most)
    else:
        clusters = clusters_at(pair.moving, pair.moving.from_image(positions), settings.fragment_px)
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
        points = without_layers(points, mapping, others, options.pixel_px) if others else points
        fit, alarms = fit_still_layer(
            points, mapping, proposed, options, np.random.default_rng([settings.seed, passes])
        )
        real = fit if is_beyond_chance(alarms) else None
        # A poor start reaches only some fragments, so a fit that chance would not be expected to give is tried too.
        is_still = fit is None or alarms > 0 or _is_still(fit, mapping, passes)
        wanted = adaptive_sampling.next_clusters(tiling, clusters, real, most) if has_reserve else clusters
        if is_still and wanted is clusters:
            if real and (searched := search_elsewhere(points, real, clusters, matcher, others, workers)).moved.any():
                fit = fit_still_layer(
                    searched, mapping, proposed, options, np.random.default_rng([settings.seed, passes])
                )[0]
            break
        if fit and not is_still:
            mapping = fit.mapping
            known = {}
        clusters = wanted
        has_reserve = False
    refined = Refinement(fit.points if fit else points, fit, alarms if fit else math.inf, matcher, passes, is_still)
    may_add = positions is None and not matcher.estimator.traits.is_dense
    if may_add and (fit := refined.sound_fit) and _is_short_of_fragments(fit, most):
        more = matcher.match(tiling.interleaved(), mapping, workers)
        points = in_clusters([*(known[each.box] for each in clusters), *more])
        rough = fit_roughly(points, mapping, options, np.random.default_rng([settings.seed, passes]))
        denser = fit_mapping(rough, replace(options, are_overlapping=True)) if rough else None
        refined = replace(refined, fit=denser or fit)
    # Every fit is held against an affine. With few points to spare beyond that, nothing shows their error.
    has_spare = refined.fit and refined.fit.points.inliers.sum() >= Model("affine", shared).size
    return refined if has_spare else replace(refined, log10_false_alarms=math.inf)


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
    is_plain = fit.choice.structure is None and not fit.points.moved.any()
    return is_plain and len(fit.points) < min(_ENOUGH_FRAGMENTS, most / 4) and adaptive_sampling.more_would_help(fit)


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
