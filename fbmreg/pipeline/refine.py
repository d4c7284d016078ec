"""The loop of the fine stage: tile, match, fit, and again from the better mapping while that still moves."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import Refusal, RegistrationError
from fbmreg.estimators.fragment import stack_estimator_named
from fbmreg.estimators.pair import Search
from fbmreg.fine_stage.groups import classify
from fbmreg.fine_stage.matching import Matcher
from fbmreg.fine_stage.noise import Noise, estimate_noise
from fbmreg.fine_stage.tiling import Cluster, Tiling, count_fragments, fragment_values
from fbmreg.fitting.fit import Task, TiePointFit, fit_tie_points
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.image import Image, View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.pipeline import adaptive_sampling as spending
from fbmreg.records.choices import RIVALS
from fbmreg.records.settings import Settings
from fbmreg.sensor.resolution import common_resolution, noise_gain
from fbmreg.tiepoints import Status

_log = logging.getLogger(__name__)

_MOST_PASSES = 8
_STILL_PX = 0.25  # RMS; the estimator does not depend on a start that is this near
_NOISE_PATCHES = 400
_SEARCH_RANGE_PX = (3, 8)
_TOGETHER = 8  # clusters in one task, so that little of its time is Python's
_CLASSIFIED_TOGETHER = 500


@dataclass(frozen=True)
class Refinement:
    fit: TiePointFit
    noise: tuple[Noise, Noise]
    passes: int


@dataclass(frozen=True)
class _Frames:
    """The two images as they are matched, which is at one resolution."""

    reference: View
    moving: View

    def forward(self, mapping: Mapping) -> Transform:
        return lambda points: self.reference.from_image(mapping.forward(self.moving.to_image(points)))

    def inverse(self, mapping: Mapping) -> Transform:
        return lambda points: self.moving.from_image(mapping.inverse(self.reference.to_image(points)))

    def in_own_pixels(self, matches: np.ndarray) -> np.ndarray:
        matches["moving"] = self.moving.to_image(matches["moving"].T).T
        matches["reference"] = self.reference.to_image(matches["reference"].T).T
        matches["covariance"] *= self.reference.factor**2
        return matches


def refine(
    reference: Image,
    moving: Image,
    mapping: Mapping,
    settings: Settings,
    workers: Workers,
    *,
    coarse_residual_px: float,
    find_look_angle: bool = False,
) -> Refinement:
    size = mapping.pixel_size(moving.box.under(reference.box, mapping.inverse).middle)
    frames, pixel_px = _Frames(*common_resolution(reference, moving, size)), max(size, 1)
    shared = frames.moving.box.under(frames.reference.box, frames.inverse(mapping))
    tiling = Tiling(frames.reference, frames.moving, frames.forward(mapping), shared, settings.fragment_px)
    most, has_reserve = settings.max_fragments, spending.has_choice(tiling, settings.max_fragments)
    clusters = tiling.even(most // 2 if has_reserve else most)
    if not clusters:
        raise RegistrationError("the images share too few valid pixels for one fragment; check their overlap and masks")
    # Relief of unknown strength is still in the images, and may be larger than what the coarse check kept.
    wanted_px = math.inf if find_look_angle else 1 + 5 * coarse_residual_px / frames.reference.factor
    matcher = _matcher(frames, clusters, mapping, settings, size, wanted_px)
    lattice_px, pull = frames.reference.factor, _relative_pull(settings)
    search_px = matcher.search.radius_px * lattice_px
    task = Task(settings.model, _groups(clusters), moving.box, search_px, pixel_px, lattice_px, find_look_angle, pull)

    known: dict[Box, np.ndarray] = {}  # each cluster's matches from the present mapping
    for passes in range(1, _MOST_PASSES + 1):
        new = [cluster for cluster in clusters if cluster.box not in known]
        known |= matcher.match_all(new, frames.forward(mapping), workers)
        matches = frames.in_own_pixels(np.concatenate([known[cluster.box] for cluster in clusters]))
        matches["cluster"] = np.repeat(np.arange(len(clusters)), [len(each.fragments) for each in clusters])
        try:
            fit = fit_tie_points(task, matches, mapping, np.random.default_rng([settings.seed, passes]))
        except Refusal:
            if not has_reserve:
                raise
            is_still, wanted = True, tiling.even(most)
        else:
            is_still = _is_still(fit, mapping, passes)
            wanted = spending.spend_the_rest(tiling, clusters, fit, most) if has_reserve else clusters
        if wanted is not clusters:
            clusters, task = wanted, replace(task, groups=_groups(wanted))
        elif is_still:
            return Refinement(fit, matcher.noise, passes)
        if not is_still:
            mapping, known = fit.mapping, {}
        has_reserve = False
    raise Refusal(
        f"the mapping still moved after {_MOST_PASSES} passes; the tie points do not fit the {fit.choice.name} model, "
        "so try another --model",
        fragments=list(zip(*matches["moving"].T.tolist(), fit.status, strict=True)),
    )


def _is_still(fit: TiePointFit, start: Mapping, passes: int) -> bool:
    places = fit.matches["moving"].T[:, fit.status == Status.INLIER]
    moved = rms((fit.mapping.forward(places) - start.forward(places)) ** 2)
    _log.info(
        "pass %d: %d of %d fragments agree with the %s model, and move the mapping by %.3f px",
        *(passes, fit.inliers, len(fit.matches), fit.choice.name, moved),
    )
    return moved < _STILL_PX * fit.task.pixel_px or moved < rms(fit.errors_at(places).total)


def _groups(clusters: list[Cluster]) -> np.ndarray:
    firsts = range(0, len(clusters), _CLASSIFIED_TOGETHER)
    return np.concatenate([classify(fragment_values(clusters[at : at + _CLASSIFIED_TOGETHER])) for at in firsts])


def _matcher(
    frames: _Frames, clusters: list[Cluster], mapping: Mapping, settings: Settings, size: float, wanted_px: float
) -> Matcher:
    patches = _reference_patches(frames.reference, clusters, frames.forward(mapping))
    fragments = fragment_values(clusters[:: math.ceil(len(clusters) / _NOISE_PATCHES)])
    noise = (
        _noise(settings.ref_noise, frames.reference, patches, settings.ref_blur_px),
        _noise(settings.noise, frames.moving, fragments, settings.blur_px),
    )
    blur_px = settings.ref_blur_px, settings.blur_px * size * frames.moving.factor / frames.reference.factor
    if is_exact := settings.estimator == "mlfbm-exact":
        count = count_fragments(clusters)
        _log.warning("mlfbm-exact takes seconds for each of %d fragments; max_fragments sets their number", count)
    nine = settings.starts == "nine" or is_exact
    radius_px = 1 if nine else math.ceil(np.clip(wanted_px, *_SEARCH_RANGE_PX))
    search = Search((0.0, 0.0, 0.0, 1.0), float(radius_px), settings.fragment_fit == "shift", nine)
    estimator, together = stack_estimator_named(settings.estimator), _TOGETHER if settings.estimator == "mlfbm" else 1
    return Matcher(frames.reference, estimator, noise, blur_px, search, settings.ref_fragment_px, together)


def _relative_pull(settings: Settings) -> float:
    """As measured on real textures with known shifts."""
    if settings.estimator in RIVALS:
        return 4.0
    blur_px = math.hypot(settings.blur_px, settings.ref_blur_px) / math.sqrt(2)
    return (2 if settings.estimator == "mlfbm-exact" else 1) + 14 * max(1 - blur_px / Settings().blur_px, 0) ** 2


def _noise(given: tuple[float, float] | None, view: View, patches: np.ndarray, blur_px: float) -> Noise:
    if given is not None:
        return Noise(*(std * noise_gain(view.factor) for std in given))
    return estimate_noise(patches[:: math.ceil(len(patches) / _NOISE_PATCHES)], blur_px)


def _reference_patches(reference: Image, clusters: list[Cluster], forward: Transform) -> np.ndarray:
    middles = np.array([box.middle for cluster in clusters for box in cluster.fragments])
    places = forward(middles[:: math.ceil(len(middles) / _NOISE_PATCHES)].T).round()
    return np.array([reference.read(Box.around(place, 8)) for place in places.T], float)
