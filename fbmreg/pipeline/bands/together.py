"""A pair's fragments matched again, in the components that its bands share."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.bands.channels import Channels
from fbmreg.bands.components import PATCH, Component, Components, shared_components
from fbmreg.bands.places import Alignment
from fbmreg.estimators.registry import estimator_named
from fbmreg.fine_stage.combination import combined, disagreement, offset_between
from fbmreg.fine_stage.matching import Matcher, in_clusters
from fbmreg.fine_stage.tiling import Cluster, clusters_at, count_fragments
from fbmreg.fine_stage.verified import VerifiedGround
from fbmreg.fitting.calibration import LEAST_POINTS
from fbmreg.fitting.neighbours import NEIGHBOURS, nearest
from fbmreg.fitting.uncertainty import Witnessed, rms, unlikeness
from fbmreg.geometry.mapping import Mapping
from fbmreg.pipeline.bands.align import align_bands
from fbmreg.pipeline.bands.cloud import under_cloud
from fbmreg.pipeline.fragments.matched import SAMPLED, Matched, Sample
from fbmreg.pipeline.fragments.refine import Refinement, fit_and_test, fit_options, fit_overlapping
from fbmreg.pipeline.fragments.ways import Refined, rank
from fbmreg.pipeline.fragments.witnesses import with_witnesses
from fbmreg.records.accuracy import BandsUsed
from fbmreg.scenes.scene import Scene
from fbmreg.tiepoints import TiePoints

_AT_ONCE = 32  # clusters, whose bands stay in memory while each component is matched


def with_all_bands(matched: Matched, workers: Workers, is_tracked: bool) -> tuple[Matched, Sequence[Alignment]]:
    """Align the bands of both images on the ground that their fragments verified, and match all that help.

    Args:
        matched: A pair of which at least one image has several bands.
        workers: The threads to work on.
        is_tracked: Whether the motion is wanted, and no band is to be written.

    Returns:
        The pair, as it was if other bands add nothing; and the moving image's alignments, unless none were needed.
    """
    settings, scenes, (matcher, points) = matched.start.settings, matched.scenes, matched.sample
    if points.inliers.sum() < LEAST_POINTS or (matched.fragments and not matched.fragments.is_beyond_chance):
        return matched, ()
    traits = estimator_named(settings.estimator).traits
    first, second = scenes.reference.record, scenes.moving.record
    is_the_same = (first.fingerprint, first.band) == (second.fingerprint, second.band)  # a cube as its own reference
    may_mix = traits.is_calibrated and traits.needs_like_images and not traits.is_dense and not is_the_same
    mixes_reference = may_mix and not (settings.ref_bidx or settings.ref_wavelength) and _may_be_mixed(scenes.reference)
    mixes_moving = may_mix and not (settings.bidx or settings.wavelength) and _may_be_mixed(scenes.moving)
    side_px = matcher.options.fragment_px * matcher.pair.moving.factor
    ground = VerifiedGround.of(points, side_px, scenes.may_be_of_one_day)
    theirs = ours = list[Alignment]()
    if mixes_moving:
        ours = align_bands(
            scenes.moving, ground, matched.samplings[1].pixels, settings, workers, may_search=not is_tracked
        )
    if mixes_reference:
        there = ground.carried(matched.mapping.forward, matcher.pair.moving_px)
        sensor = settings.model_copy(
            update={"blur_px": settings.ref_blur_px, "measure_blur": settings.measure_ref_blur}
        )
        theirs = align_bands(scenes.reference, there, matched.samplings[0].pixels, sensor, workers, may_search=False)
    if ours and ours[0].cloud_level is not None:
        matched = under_cloud(matched, ours[0].cloud_level, ground, workers)
    components = _components(matched, ground, (_aligned(theirs), _aligned(ours)))
    if components is None:
        return matched, ours
    together = _with_fragments(matched, components, workers)
    if (is_tracked or settings.moving_ground == "follow") and matched.scenes.whole is matched.scenes:
        together = replace(together, tracked=_samples(matched, components, ground, workers))
    if together is matched:
        return matched, ours
    bands = zip(components.names, (scenes.reference, scenes.moving), strict=True)
    names = [own or [scene.bands[scene.unmasked.index].name] for own, scene in bands]
    used = BandsUsed(reference=names[0], moving=names[1], components=len(components.pairs))
    return replace(together, bands=used), ours


def _may_be_mixed(scene: Scene) -> bool:
    """Shaded heights and logarithms are made of one band's values."""
    return len(scene.pictures) > 1 and scene.shading is None and scene.logarithm is None


def _aligned(alignments: Sequence[Alignment]) -> Channels | None:
    channels = alignments[0].aligned() if alignments else None
    return channels if channels and sum(len(each.members) for each in channels.channels) > 1 else None


def _components(
    matched: Matched, ground: VerifiedGround, channels: tuple[Channels | None, Channels | None]
) -> Components | None:
    if channels == (None, None):
        return None
    (matcher, points), mapping = matched.sample, matched.mapping
    middles = ground.spread(PATCH * matcher.pair.moving.factor * 0.9, SAMPLED)
    # Each patch goes where the fragments around it went, as a fitted mapping may not follow them all.
    used = points[points.inliers]
    near = nearest(used.moving, middles, NEIGHBOURS + 1)
    shifts = np.median((used.reference - mapping.forward(used.moving))[:, near], -1)[..., None, None]
    return shared_components(channels, matcher.pair, middles, lambda pixels: mapping.forward(pixels) + shifts)


def _matcher_of(component: Component, own: Matcher, clusters: Sequence[Cluster], mapping: Mapping) -> Matcher:
    """With the component's own noise. A mixture has no brightness for that to depend on."""
    views = own.pair.reference, own.pair.moving
    is_mixed = [image is not view.image for image, view in zip(component, views, strict=True)]
    pair = replace(
        own.pair,
        reference=replace(views[0], image=component.reference),
        moving=replace(views[1], image=component.moving),
    )
    noise = [None if mixed else given for mixed, given in zip(is_mixed, own.options.noise, strict=True)]
    is_even = [mixed or radar for mixed, radar in zip(is_mixed, own.options.speckled, strict=True)]
    options = replace(own.options, noise=(noise[0], noise[1]), speckled=(is_even[0], is_even[1]))
    some = clusters[:: 1 + count_fragments(list(clusters)) // (2 * SAMPLED)]
    return Matcher.of(pair, [replace(each, values=pair.moving.read(each.box)) for each in some], mapping, options)


def _matched_by(
    matchers: Sequence[Matcher], clusters: Sequence[Cluster], mapping: Mapping, workers: Workers
) -> list[TiePoints]:
    """The same fragments in each matcher's images."""
    found: list[list[TiePoints]] = [[] for _ in matchers]
    step = _AT_ONCE * max(9 * len(clusters) // count_fragments(list(clusters)), 1)
    for first in range(0, len(clusters), step):
        for matcher, own in zip(matchers, found, strict=True):
            some = [replace(each, values=matcher.pair.moving.read(each.box)) for each in clusters[first : first + step]]
            own += matcher.match(some, mapping, workers)
    return [in_clusters(each) for each in found]


def _with_fragments(matched: Matched, components: Components, workers: Workers) -> Matched:
    """With one more way to match, if that is the best."""
    estimator = matched.start.settings.estimator
    base = next((each for each in matched.tried if each.way.settings.estimator == estimator), None)
    refinement = base and _refined(base, matched.mapping, components, workers)
    if not (base and refinement):
        return matched
    together, best = with_witnesses(replace(base, refinement=refinement), list(matched.tried)), matched.tried[0]
    if base is best and together.errors and best.errors:
        # Its whole claim may be the larger, where the bands show an error that one alone would hide.
        is_better = rms(together.errors.sampling) < rms(best.errors.sampling) or _scatter(together) < _scatter(best)
    else:
        is_better = rank(together) < rank(best)
    return matched.by([together, *matched.tried]) if is_better else matched


def _scatter(refined: Refined) -> float:
    points = refined.refinement.points
    return float(np.median(np.hypot(*points.residuals[:, points.inliers])))


def _refined(base: Refined, mapping: Mapping, components: Components, workers: Workers) -> Refinement | None:
    """One more pass over a way's fragments, from a mapping that has settled. None if they support no fit."""
    own, settings = base.refinement, base.way.settings
    clusters = [*own.clusters, *own.overlapping]
    matchers = [_matcher_of(each, own.matcher, own.clusters, mapping) for each in components.pairs]
    parts = _matched_by(matchers, clusters, mapping, workers)
    alone = _matched_by([own.matcher], clusters, mapping, workers)[0] if own.overlapping else own.matched
    # The components may all lie a little aside. The matched bands show that, as far as their own noise lets them.
    own_px = rms(base.errors.sampling + base.errors.bias) if base.errors and own.sound_fit else math.inf
    seen_share = components.frame_px**2 / (components.frame_px**2 + own_px**2)
    offset = seen_share * offset_between(alone, combined(alone, parts)[0])
    parts = [replace(part, reference=part.reference + offset) for part in parts]
    every, shares = combined(alone, parts)
    apart = every[: len(own.matched)]
    options, rng = fit_options(own.matcher, settings), np.random.default_rng(settings.seed)
    first, alarms = fit_and_test(apart, mapping, base.way.mapping, options, rng)
    if first is None:
        return None
    fit = (fit_overlapping(every, mapping, options, rng) if own.overlapping else None) or first
    count = len(fit.points)
    seen = disagreement(fit.points, [part[:count] for part in parts], shares[:, :count])
    witnessed = Witnessed(*seen, unlikeness(parts[0][parts[0].inliers], options.pixel_px))
    return replace(
        own,
        start=mapping,
        matched=apart,
        points=first.points,
        fit=replace(fit, options=replace(fit.options, witnessed=witnessed)).misplaced(
            components.frame_px * math.sqrt(1 - seen_share)
        ),
        log10_false_alarms=min(alarms, own.log10_false_alarms),
        passes=own.passes + 1,
    )


def _samples(matched: Matched, components: Components, ground: VerifiedGround, workers: Workers) -> list[Sample]:
    """For the tracker: the mixtures to find the ground by, and then each component, if there are several."""
    own, mapping = matched.sample.matcher, matched.mapping
    view, side = own.pair.moving, own.options.fragment_px
    clusters = clusters_at(view, view.from_image(ground.spread(side * view.factor, SAMPLED)), side)
    pairs = [components.lead, *components.pairs] if len(components.pairs) > 1 else components.pairs
    matchers = [_matcher_of(each, own, clusters, mapping) for each in pairs]
    return [Sample(*each) for each in zip(matchers, _matched_by(matchers, clusters, mapping, workers), strict=True)]
