"""The loop of the fine stage: tile, match, fit, and again from the better mapping while that still moves."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np

from fbmreg.config import Settings
from fbmreg.errors import RegistrationError
from fbmreg.estimators.fragment import estimator_named
from fbmreg.fine_stage.groups import classify
from fbmreg.fine_stage.matching import Matcher
from fbmreg.fine_stage.noise import Noise, estimate_noise
from fbmreg.fine_stage.tiepoints import TiePointFit, fit_tie_points
from fbmreg.fine_stage.tiling import Cluster, tile
from fbmreg.fitting.models import Model
from fbmreg.geometry import Box, Mapping
from fbmreg.image import Image
from fbmreg.workers import Workers

_log = logging.getLogger(__name__)

_MOST_PASSES = 4
_STILL_PX = 0.25  # RMS; the estimator does not depend on a start that is this near
_NOISE_PATCHES = 400
_SEARCH_RANGE_PX = (3, 8)


@dataclass(frozen=True)
class Refinement:
    fit: TiePointFit
    noise: tuple[Noise, Noise]
    passes: int


def refine(
    reference: Image, moving: Image, mapping: Mapping, coarse_residual_px: float, settings: Settings, workers: Workers
) -> Refinement:
    clusters = tile(reference, moving, mapping.forward, mapping.inverse, settings.fragment_px, settings.max_fragments)
    if not clusters:
        raise RegistrationError("the images share too few valid pixels for one fragment; check their overlap and masks")
    fragments = np.array([each.values[box.slices_in(each.box)] for each in clusters for box in each.fragments], float)
    groups = classify(fragments)
    size = mapping.pixel_size(clusters[len(clusters) // 2].box.middle)
    noise = (
        _noise(settings.ref_noise, _reference_patches(reference, clusters, mapping), settings.ref_blur_px),
        _noise(settings.noise, fragments, settings.blur_px),
    )
    blur_px = settings.ref_blur_px, settings.blur_px * size
    matcher = Matcher(reference, estimator_named(settings.estimator), noise, blur_px, settings.fragment_fit == "shift")
    search_px = float(np.clip(math.ceil(1 + 5 * coarse_residual_px), *_SEARCH_RANGE_PX))
    if settings.estimator == "mlfbm-exact":
        search_px = 1.0  # the nine starts of §4.4
        _log.warning("mlfbm-exact takes seconds for each of %d fragments; max_fragments sets their number", len(groups))

    for passes in range(1, _MOST_PASSES + 1):
        matches = matcher.match_all(clusters, mapping.forward, search_px, workers)
        places = matches["moving"].T
        model = Model(settings.model, Box.around(mapping.placement(places)))
        rng = np.random.default_rng([settings.seed, passes])
        fit = fit_tie_points(matches, groups, mapping, model, search_px, max(size, 1), rng)
        moved = math.sqrt(np.mean(np.sum((fit.mapping.forward(places) - mapping.forward(places)) ** 2, 0)))
        _log.info(
            "pass %d: %d of %d fragments agree, and move the mapping by %.3f px",
            passes,
            fit.inliers,
            len(matches),
            moved,
        )
        if moved < max(_STILL_PX * max(size, 1), fit.uncertainty.total_px):
            return Refinement(fit, noise, passes)
        mapping = fit.mapping
    raise RegistrationError(
        f"the mapping still moved by {moved:.1f} px after {_MOST_PASSES} passes; the tie points do not fit "
        f"the {settings.model} model, so try another --model"
    )


def _noise(given: tuple[float, float] | None, patches: np.ndarray, blur_px: float) -> Noise:
    if given is not None:
        return Noise(*given)
    return estimate_noise(patches[:: math.ceil(len(patches) / _NOISE_PATCHES)], blur_px)


def _reference_patches(reference: Image, clusters: list[Cluster], mapping: Mapping) -> np.ndarray:
    middles = np.array([box.middle for cluster in clusters for box in cluster.fragments])
    places = mapping.forward(middles[:: math.ceil(len(middles) / _NOISE_PATCHES)].T).round()
    return np.array([reference.read(Box.around(place, 8)) for place in places.T], float)
