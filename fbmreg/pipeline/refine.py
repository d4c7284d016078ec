"""The loop that joins matching and fitting: tile, match, fit, and again from the better mapping while it moves."""

import logging
import math
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import Refusal, RegistrationError, Remedy, WeakMatch
from fbmreg.estimators.registry import estimator_named
from fbmreg.fine_stage.matching import Matcher, MatchOptions, in_clusters
from fbmreg.fine_stage.tiling import Tiling, clusters_at
from fbmreg.fitting.fit import FitOptions, MappingFit, fit_tie_points
from fbmreg.fitting.look_angle import camera_to_estimate
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.notices import Notice
from fbmreg.pipeline import adaptive_sampling
from fbmreg.pipeline.candidates import weigh
from fbmreg.pipeline.outlier_regions import search_elsewhere
from fbmreg.records.settings import Settings
from fbmreg.sensor.resolution import CommonResolution
from fbmreg.sensor.sampling import OWN_PIXELS, Samplings
from fbmreg.tiepoints import TiePoints

_log = logging.getLogger(__name__)

_MOST_PASSES = 8
_STILL_PX = 0.25  # RMS; the estimator does not depend on a start that is this near
_ENOUGH_FRAGMENTS = 140  # where an estimator wants larger ones, they grow while so many fit in the overlap
WEAK_SHARE = 0.25  # of the fragments; with fewer inliers, the images may be too unlike for the estimator


@dataclass(frozen=True)
class Refinement:
    """The last fit, the matcher that gave its tie points, the number of passes that it took, and any warnings."""

    fit: MappingFit
    matcher: Matcher
    passes: int
    notices: tuple[Notice, ...] = ()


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

    Returns:
        The fit, with its tie points and its expected error.

    Raises:
        RegistrationError: The images share too little, the tie points could be chance, the mapping never settles,
            or two mappings fit.
    """
    pair = CommonResolution.of(reference, moving, mapping, samplings)
    # Relief of unknown strength is still in the images, and may be larger than what the coarse check kept.
    wanted_px = math.inf if camera_to_estimate(mapping) else 1 + 5 * coarse_residual_px / pair.reference.factor
    overlap = moving.box.under(reference.box, mapping.inverse)
    settings = suited_to_estimator(settings, overlap.area / pair.moving.factor**2)
    options = replace(match_options(settings, wanted_px), speckled=speckled)
    rng = np.random.default_rng(settings.seed)
    refined = settle(pair, mapping, options, settings, workers)
    selection = weigh(refined.fit, overlap, rng)
    if selection.other:
        # The middle of a fast flow can pass for rigid, until it is seen from the still ground.
        with nullcontext() if selection.is_lost else suppress(RegistrationError):
            second = settle(pair, selection.other, options, settings, workers)
            if (again := weigh(second.fit, overlap, rng)).is_won or selection.is_lost:
                refined = second
                selection = again
    if selection.refusal:
        raise selection.refusal
    return refined


def settle(
    pair: CommonResolution,
    mapping: Mapping,
    matching: MatchOptions,
    settings: Settings,
    workers: Workers,
    positions: np.ndarray | None = None,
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
        raise RegistrationError("the images share too few valid pixels for one fragment; check their overlap and masks")
    matcher = Matcher.of(pair, clusters, mapping, matching)
    locking = matcher.estimator.pixel_locking(math.hypot(*matcher.options.blur_px) / math.sqrt(2))
    options = FitOptions(
        settings.model,
        pair.moving.image.box,
        matcher.search_px,
        pair.pixel_px * matcher.estimator.traits.tolerance_px,
        pair.reference.factor,
        locking,
        settings.moving_ground,
        pair.misplacement_px,
    )

    known: dict[Box, TiePoints] = {}  # each cluster's tie points from the present mapping
    for passes in range(1, _MOST_PASSES + 1):
        new = [cluster for cluster in clusters if cluster.box not in known]
        known |= zip([cluster.box for cluster in new], matcher.match(new, mapping, workers), strict=True)
        points = in_clusters([known[cluster.box] for cluster in clusters])
        try:
            fit = fit_tie_points(points, mapping, options, np.random.default_rng([settings.seed, passes]))
        except Refusal:
            if not has_reserve:
                raise
            is_still = True
            wanted = tiling.even(most)
        else:
            is_still = _is_still(fit, mapping, passes)
            wanted = adaptive_sampling.next_clusters(tiling, clusters, fit, most) if has_reserve else clusters
        if is_still and wanted is clusters:
            if (searched := search_elsewhere(points, fit, clusters, matcher, workers)).moved.any():
                fit = fit_tie_points(searched, mapping, options, np.random.default_rng([settings.seed, passes]))
            return Refinement(fit, matcher, passes)
        if not is_still:
            mapping = fit.mapping
            known = {}
        clusters = wanted
        has_reserve = False
    is_weak = fit.points.inliers.mean() < WEAK_SHARE and not fit.points.moved.any()
    raise (WeakMatch if is_weak else Refusal)(
        f"the mapping still moved after {_MOST_PASSES} passes; the tie points do not fit the {fit.choice.name} model",
        remedies=[Remedy.MODEL, Remedy.MASK, Remedy.IGNORE_MOVING, Remedy.STABLE],
        fragments=list(zip(*fit.points.moving.tolist(), fit.points.status, strict=True)),
    )


def _is_still(fit: MappingFit, start: Mapping, passes: int) -> bool:
    used = fit.points.moving[:, fit.points.inliers]
    moved = rms((fit.mapping.forward(used) - start.forward(used)) ** 2)
    message = "pass %d: %d of %d fragments agree with the %s model, and move the mapping by %.3f px"
    _log.info(message, passes, used.shape[1], len(fit.points), fit.choice.name, moved)
    return moved < _STILL_PX * fit.options.pixel_px or moved < rms(fit.errors_at(used).total)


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
