"""The dense field of a pair: the tracker, set up from what fragments have shown, and run over all the ground."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.datum.displacements import Displacements, change_between
from fbmreg.estimators.registry import estimator_named
from fbmreg.evidence.chance import log10_false_alarms
from fbmreg.field.dense import BandPair
from fbmreg.field.filters import Correlation, Filters, Texture
from fbmreg.field.score import BLOCK
from fbmreg.fine_stage.matching import MatchOptions
from fbmreg.fine_stage.textures import correlation_of, textures_of
from fbmreg.fitting.calibration import FARTHEST_PX, LEAST_POINTS
from fbmreg.geometry.image import View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.warping.windows import smooth_step
from fbmreg.pipeline.fragments.matched import Matched, Sample
from fbmreg.pipeline.locate import require_even_pixels
from fbmreg.records.stages import CoarseCheck
from fbmreg.tiepoints import TiePoints
from fbmreg.tracking.blocks import track_blocks
from fbmreg.tracking.errors import CellStatus
from fbmreg.tracking.search import WIDE
from fbmreg.tracking.tile import BlockField
from fbmreg.tracking.tracker import COARSEST, Tracker, averaged

_MOST_CHECKED = 2800**2  # pixels; a larger overlap is averaged down to this, unless its motion is wanted
_ONE_SIGN = 0.9  # the mean sign of the correlations between like bands; unlike ones may have either, in any place
_BY_CHANCE = 0.1  # more than the share of unrelated ground that the tracker matches


@dataclass(frozen=True)
class DenseField:
    """The blocks, as a tracker measured them from a mapping. `pixel_px` is the coarser image's, in reference pixels."""

    tracker: Tracker
    blocks: BlockField
    mapping: Mapping
    pixel_px: float

    @cached_property
    def displacements(self) -> Displacements:
        """It shares the blocks' arrays where it can, as a whole scene has millions of them."""
        factor, field = self.tracker.reference.factor, self.blocks.field
        values, variances = (field[:2] * factor, field[2:] * factor**2) if factor > 1 else (field[:2], field[2:])
        flow = self.tracker.as_flow(values)
        is_measured = self.blocks.is_measured
        has_value = is_measured | ((self.blocks.status == CellStatus.IMPRECISE) & self.tracker.is_check)
        likeness = self.blocks.sharpness, self.blocks.correlation
        return Displacements(self.mapping, flow, variances, is_measured, has_value, *likeness, self.pixel_px)

    def has_seen(self, fragments: TiePoints) -> bool:
        """Whether it measured most of the ground on which these matched. It is the weaker on very unlike images."""
        cells = self.displacements.flow.cells(fragments.reference)
        return bool(np.mean(self.displacements.is_measured[*cells]) > 1 / 2)

    def log10_false_alarms(self, coarse: CoarseCheck) -> float:
        """Of so many blocks having matched, unless the coarse stage's patches were beyond chance already."""
        if coarse.patches and self.displacements.is_measured.any():
            return -math.inf
        status = self.blocks.status[:: WIDE.side, :: WIDE.side]  # which share no window
        tried = status[(status != CellStatus.NO_DATA) & (status != CellStatus.NO_TEXTURE)]
        return float(log10_false_alarms(np.where(tried == CellStatus.MEASURED, _BY_CHANCE, 1.0)))


def measure_densely(matched: Matched, others: Sequence[Mapping], workers: Workers, *, is_check: bool) -> DenseField:
    """Measure how far each block of the overlap lies from a mapping.

    Args:
        matched: The two images, and the mapping. Their fragments show the texture, and the sign of the correlation. Any
            mask of stable ground is ignored, and any local field is left out, as it may have bent towards ice.
        others: Further mappings that hold on a part of the ground. Those are tried too, and so are the headers.
        workers: The threads to track on.
        is_check: Whether it is enough to learn which ground lies apart from the mapping, and about how far.
    """
    scenes, mapping = matched.scenes, matched.mapping
    if not is_check:
        require_even_pixels(mapping.placement, scenes)
    level = replace(mapping, field=None)
    tracker = _tracker(matched, is_check)
    view = tracker.reference
    region = Box.around(view.to_image(np.reshape(tracker.region, (2, 2)).T.astype(float)))

    def fitted_by(other: Mapping) -> Transform:
        change = change_between(level, other, region, BLOCK * view.factor)
        # The two mappings differ smoothly, so the inverse of the change is found in two steps.
        return lambda pixels: -change(view.to_image(pixels) - change(view.to_image(pixels))) / view.factor

    by_header = fitted_by(mapping.uncorrected) if scenes.are_placed else None
    blocks = track_blocks(tracker, workers, by_header, [fitted_by(each) for each in others])
    return DenseField(tracker, blocks, level, matched.sample.matcher.pair.pixel_px)


def _tracker(matched: Matched, is_check: bool) -> Tracker:
    lead, *components = matched.tracked or [matched.sample]
    (matcher, fragments), mapping = lead, matched.mapping
    pair, level = matcher.pair, replace(mapping, field=None)
    expected = mapping.forward(fragments.moving)
    is_in_place = fragments.inliers & (np.hypot(*(fragments.reference - expected)) < FARTHEST_PX * pair.pixel_px)
    correlations = fragments.correlation[is_in_place]
    # Only MLfBm's correlation is that of the textures. Where no fragment matched, the bands are taken as alike.
    is_known = matcher.estimator is estimator_named(MatchOptions.estimator)
    agreement = np.mean(np.sign(correlations)) if len(correlations) >= LEAST_POINTS else 1.0
    textures, correlation = _model_of(lead, mapping)

    whole = matched.scenes.reference.with_moving_ground
    reference: View = pair.reference if matched.tracked else replace(pair.reference, image=whole)
    moving: View = pair.moving
    shared = reference.box.under(moving.box, pair.forward(level))
    if is_check and (factor := _averaging(matched, shared)) > 1:
        reference, moving = (View(each.image, each.part, each.factor * factor) for each in (reference, moving))
        textures = averaged(textures[0], factor), averaged(textures[1], factor)
        shared = Box(*(side // factor for side in shared))
    side = COARSEST * BLOCK
    return Tracker(
        reference=reference,
        moving=moving,
        to_moving=lambda pixels: moving.from_image(level.inverse(reference.to_image(pixels))),
        smooth_blocks=smooth_step(level, BLOCK * moving.factor),
        region=Box(*(each // side * side for each in shared[:2]), *(-(-each // side) * side for each in shared[2:])),
        textures=textures,
        moving_px=pair.scale,
        correlation=correlation,
        sign=int(is_known and agreement > _ONE_SIGN),
        is_check=is_check,
        components=tuple(_band_pair(each, mapping) for each in components),
    )


def _averaging(matched: Matched, shared: Box) -> int:
    """Of a check. An assessment needs no small slides, so it needs detail only where fragments are uneven."""
    factor = math.ceil(math.sqrt(shared.area / _MOST_CHECKED))
    fit = matched.fragments.fit if matched.fragments else None
    needs_detail = not matched.is_assessed or fit is None or fit.choice.is_wavy
    return factor if needs_detail or factor == 1 else 2 * factor


def _model_of(sample: Sample, mapping: Mapping) -> tuple[tuple[Texture, Texture], Correlation]:
    matcher, fragments = sample
    textures = textures_of(matcher, mapping.forward(fragments.moving), fragments.moving)
    return textures, correlation_of(matcher.pair, mapping, fragments[fragments.inliers], textures)


def _band_pair(sample: Sample, mapping: Mapping) -> BandPair:
    pair, (textures, correlation) = sample.matcher.pair, _model_of(sample, mapping)
    return BandPair(pair.reference, pair.moving, Filters.of(*textures, correlation, pair.scale))
