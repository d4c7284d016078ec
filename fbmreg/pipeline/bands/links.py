"""Two bands of one image, registered as any pair is, but on verified ground alone."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.bands.places import OffsetErrors
from fbmreg.errors import RegistrationError
from fbmreg.estimators.registry import estimator_named
from fbmreg.fine_stage.matching import MatchOptions
from fbmreg.fine_stage.verified import VerifiedGround
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.image import Image, Remembered
from fbmreg.geometry.pixels import Transform
from fbmreg.geometry.transforms import PlaneMap
from fbmreg.pipeline.claim import Claim
from fbmreg.pipeline.conclusion import conclude
from fbmreg.pipeline.fragments.matched import match_fragments
from fbmreg.pipeline.locate import by_headers, find_coarse
from fbmreg.records.settings import Settings
from fbmreg.results.registration import CoarseRegistration
from fbmreg.scenes.masking import Masking
from fbmreg.scenes.scene import Scene, Scenes

_WEAK_SHARE = 0.25  # of the fragments; so few may be the edge of an offset that lies beyond their search
_FOR_A_FIELD = 2000  # fragments, where an affine does not do
_STEP_PX = 1.0  # that the halves of a detector may lie apart


@dataclass(frozen=True)
class Link:
    """How one band lies in another.

    Attributes:
        forward: From the band's pixels to the other's.
        errors: Of that, in the other's pixels.
        matched: The share of the fragments that agree with it.
    """

    forward: Transform
    errors: OffsetErrors
    matched: float

    @property
    def is_weak(self) -> bool:
        return self.matched < _WEAK_SHARE


def as_scene(scene: Scene, image: Image, to_matched: PlaneMap) -> Scene:
    """Some bands of a scene as a scene of their own. Its header says where they should lie in the matched band."""
    height, width = image.box.shape
    grid = Grid(width=width, height=height, transform=tuple(to_matched.as_affine().ravel().tolist()))
    record, unmasked = scene.record.model_copy(update={"grid": grid}), scene.unmasked
    if unmasked.reading.if_radar:  # which holds for its own values, and not for a mixture's
        unmasked = replace(unmasked, reading=replace(unmasked.reading, if_radar=None))
    remembered = Remembered(image, {})
    return Scene(record, scene.source, scene.raster, {}, remembered, unmasked, Masking.none(remembered), False, [], [])


def settings_between_bands(settings: Settings, most_fragments: int) -> Settings:
    """The bands share a sensor and a moment. What was said of the reference, or of one band's noise, does not hold."""
    kept = settings.model_dump(include={"features", "search_px", "try_edges", "seed", "blur_px", "measure_blur"})
    if not estimator_named(settings.estimator).traits.is_dense:  # which would take hours
        kept["estimator"] = settings.estimator
    sensor = {"ref_blur_px": settings.blur_px, "measure_ref_blur": settings.measure_blur}
    return Settings(kind="plain", ref_kind="plain", max_fragments=most_fragments).model_copy(update=kept | sensor)


def link(
    bands: Scenes, ground: VerifiedGround, seam: int | None, settings: Settings, workers: Workers, search: str | None
) -> Link | None:
    """Register one band on another.

    Args:
        bands: As `as_scene` gives them.
        ground: Where to compare them, in the pixels of the one that stays put.
        seam: The column at which the detector of one of them has a seam. Each side is then registered by itself.
        settings: As `settings_between_bands` gives them.
        workers: The threads to match on.
        search: None to start from where the band should lie; or else "quick" or "thorough".

    Returns:
        None if the pipeline refuses the pair.
    """
    try:
        start = (
            find_coarse(bands, settings, workers, search == "thorough")[0] if search else by_headers(bands, settings)
        )
    except RegistrationError:
        return None
    ground = ground.carried(start.mapping.inverse, 1 / start.mapping.pixel_size(bands.moving.image.box.middle))
    if seam is None:
        return _solved(bands, start, ground, workers)
    sides = ground.between(-math.inf, seam), ground.between(seam, math.inf)
    left, right = (_solved(bands, start, each, workers) for each in sides)
    if left is None or right is None:  # the step could not be measured
        only = left or right
        return only and replace(only, errors=only.errors.plus(OffsetErrors(moved_px=_STEP_PX / math.sqrt(2))))
    return Link(
        lambda pixels: np.where(pixels[0] < seam, left.forward(pixels), right.forward(pixels)),
        left.errors.plus(right.errors).times(1 / math.sqrt(2)),
        min(left.matched, right.matched),
    )


def _solved(bands: Scenes, start: CoarseRegistration, ground: VerifiedGround, workers: Workers) -> Link | None:
    with suppress(RegistrationError):
        found = conclude(match_fragments(bands, start, workers, ground=ground), workers)
        # A band that had to be searched for has its own lens. All that lies apart in it is then distortion or parallax.
        offsets = start.mapping.forward(ground.overlap) - start.mapping.placement(ground.overlap)
        has_own_lens = rms(offsets**2) > MatchOptions.search_px
        is_bent = found.fit.choice.name in ("polynomial", "local")
        if is_bent or (has_own_lens and found.points.moved.any()):
            changes = {"max_fragments": _FOR_A_FIELD, "model": "local" if has_own_lens else "auto"}
            again = replace(start, mapping=found.fit.mapping, settings=start.settings.model_copy(update=changes))
            with suppress(RegistrationError):
                found = conclude(match_fragments(bands, again, workers, ground=ground), workers)
        return _link_of(found, ground)
    return None


def _link_of(claim: Claim, ground: VerifiedGround) -> Link:
    fit, points, parts = claim.fit, claim.points, claim.still.parts
    overlap = np.concatenate([ground.overlap, points.moving], 1)
    still_px = math.hypot(rms(fit.errors_at(overlap).total), claim.datum_error_px)
    near = fit.errors_at(points.moving[:, points.inliers])
    chance_px = rms(near.total - near.structure)
    is_cloud = parts.is_cloud[*parts.displacements.flow.cells(fit.mapping.forward(points.moving))] & ~points.inliers
    has_moved = points.moved & ~is_cloud
    moved_px = math.sqrt(np.nansum(points.residuals[:, has_moved] ** 2) / np.sum(points.inliers | has_moved))
    errors = OffsetErrors(still_px, chance_px, moved_px)
    return Link(fit.mapping.forward, errors, float(points.inliers.mean()))
