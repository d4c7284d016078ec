"""Where tracking starts: a mapping that is good to about a pixel, and a few fragments that show the pair's texture."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import RegistrationError
from fbmreg.estimators.mlfbm import texture
from fbmreg.evidence.decision import decide
from fbmreg.fine_stage.matching import Matcher, MatchOptions, in_clusters
from fbmreg.fine_stage.tiling import Tiling
from fbmreg.fitting.calibration import APART_PX
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import Polynomial
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.candidates import Candidate
from fbmreg.pipeline.locate import by_headers, find_coarse
from fbmreg.pipeline.refine import TOO_LITTLE_SHARED, match_options
from fbmreg.pipeline.resolution import find_samplings
from fbmreg.pipeline.solve import weigh, with_matched_noise
from fbmreg.records.settings import Settings
from fbmreg.results.registration import CoarseRegistration
from fbmreg.scenes.radar import as_radar
from fbmreg.scenes.scene import Scenes
from fbmreg.sensor.resolution import CommonResolution
from fbmreg.sensor.sampling import Samplings
from fbmreg.tiepoints import TiePoints

_FRAGMENTS = 150
_CURVED = "homography", "polynomial", "local"


class Start(NamedTuple):
    """It comes from all the ground, so it may well follow ice.

    Attributes:
        coarse: What the coarse stage found.
        candidate: The scenes as they are matched, and the mapping to track from.
        matcher: With the two images' common resolution and their noise.
        fragments: Some that it matched.
        samplings: Each image's true resolution.
    """

    coarse: CoarseRegistration
    candidate: Candidate
    matcher: Matcher
    fragments: TiePoints
    samplings: Samplings


def find_start(
    scenes: Scenes, settings: Settings, workers: Workers, may_take_headers: bool, is_thorough: bool = True
) -> Start:
    """Locate the moving image, and sample the texture of the pair.

    Args:
        scenes: The two images. Any mask of stable ground is ignored.
        settings: The user's.
        workers: The threads to work on.
        may_take_headers: Whether the headers will do, if no search finds the image.
        is_thorough: Whether to go on to the slow searches.

    Raises:
        RegistrationError: The moving image was not found.
    """
    whole = replace(scenes, reference=scenes.reference.whole)
    model = settings.model if settings.model in _CURVED else "auto"
    rough = settings.model_copy(update={"model": model, "moving_ground": "ignore"})
    try:
        with workers.meanwhile(_load_kernel):
            coarse, whole = find_coarse(whole, rough, workers, is_thorough)
    except RegistrationError:
        if not (scenes.are_placed and may_take_headers):
            raise
        coarse = by_headers(whole, rough)
    if coarse.mapping.relief or model in _CURVED:
        return _registered(whole, coarse, workers)
    samplings = find_samplings(whole.reference.image, whole.moving.image, coarse.mapping, rough)
    with advising(whole, rough):
        start = _sampled(whole, coarse, samplings, workers)
        if start.fragments.inliers.mean() > 1 / 2 or not (logarithms := as_radar(whole)):
            return start
        return max(
            start, _sampled(logarithms, coarse, samplings, workers), key=lambda each: each.fragments.inliers.sum()
        )


def _load_kernel() -> None:
    """The first kernel of a process takes a fifth of a second to load, as numba then sets itself up."""
    texture.profile(np.empty((0, 0, 0)), np.empty(0), 0.0)


def _registered(scenes: Scenes, coarse: CoarseRegistration, workers: Workers) -> Start:
    """Still ground is known by its being rigid. So a camera or a distortion must be fitted before it can be told."""
    weighed, samplings = weigh(scenes, coarse, workers)
    best = weighed.refined[decide(weighed.evidence()).best]
    fit = best.refinement.sound_fit
    candidate = replace(best.candidate, mapping=fit.mapping) if fit else best.candidate
    return Start(coarse, candidate, best.refinement.matcher, best.refinement.points, samplings)


def _sampled(scenes: Scenes, coarse: CoarseRegistration, samplings: Samplings, workers: Workers) -> Start:
    mapping: Mapping = coarse.mapping
    settings = with_matched_noise(coarse.settings, scenes)
    pair = CommonResolution.of(scenes.reference.image, scenes.moving.image, mapping, samplings)
    shared = pair.moving.box.under(pair.reference.box, pair.inverse(mapping))
    clusters = Tiling(pair.reference, pair.moving, pair.forward(mapping), shared, settings.fragment_px).even(_FRAGMENTS)
    if not clusters:
        raise RegistrationError(TOO_LITTLE_SHARED)
    speckled = scenes.reference.is_radar, scenes.moving.is_radar
    options = replace(match_options(settings), estimator=MatchOptions.estimator, speckled=speckled)
    matcher = Matcher.of(pair, clusters, mapping, options)
    fragments = in_clusters(matcher.match(clusters, mapping, workers))
    # Still ground that lies within a tenth of a pixel of its start needs no second match.
    shifts = (fragments.reference - mapping.forward(fragments.moving))[:, fragments.inliers]
    shifts = shifts[:, np.hypot(*shifts) < APART_PX * pair.pixel_px]
    if shifts.size:
        mapping = mapping.followed_by(Polynomial.affine(np.column_stack([np.eye(2), np.median(shifts, 1)])))
    return Start(coarse, Candidate(coarse.coarse.method, scenes, mapping, settings), matcher, fragments, samplings)
