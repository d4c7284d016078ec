"""Cloud that the reference has not ruled out, as the bands themselves show it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.bands.drift import cloud_level
from fbmreg.fine_stage.matching import MatchOptions, match
from fbmreg.fine_stage.verified import VerifiedGround
from fbmreg.fitting.calibration import LEAST_POINTS
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.pipeline.bands.nodes import Node
from fbmreg.pipeline.fragments.matched import Matched, match_fragments
from fbmreg.scenes.scene import Scene
from fbmreg.sensor.sampling import Sampling

_FRAGMENTS = 500
_NOTABLE_PX = 0.05  # of the coarser image, that cloud must have drifted from the reference


def without_cloud(
    scene: Scene, nodes: list[Node], ground: VerifiedGround, sample_px: float, workers: Workers
) -> tuple[VerifiedGround, float | None]:
    """The part of some ground that does not drift from band to band, and the brightness from which the rest does.

    That brightness is None if nothing drifts, or the reference cannot share it. The other arguments are as for
    `align_bands`, and `nodes` are the scene's groups.
    """
    first, *others = (node for node in nodes if node.alignment is nodes[0].alignment)
    others.sort(key=first.distance_to)
    sampling, factor = Sampling(sample_px), max(round(sample_px), 1)
    options = MatchOptions(samplings=(sampling, sampling))
    # If the mapping has followed the cloud, it is the ground that was not verified.
    positions = replace(ground, middles=ground.overlap).spread(options.fragment_px * factor, _FRAGMENTS)
    # Cloud drifts most to the farthest band, unless that is beyond the reach of a fragment.
    for node in [*others[-1:], *others[:-1][:1]]:
        points = match(node.parts[0].image, scene.image, Mapping(IDENTITY), positions, options, workers)
        if (level := cloud_level(points, factor)) is not None:
            is_clear = points.levels[1] < level
            if not ground.may_be_cloud:  # then the reference has shown where cloud is, but for its thin edges
                is_clear &= ground.holds(points.moving)
            clear = points.moving[:, is_clear] if is_clear.sum() >= LEAST_POINTS else ground.middles
            cleared = VerifiedGround(
                clear, options.fragment_px * factor, ground.overlap, failed_share=1 - is_clear.mean(), cloud_drifts=True
            )
            return cleared, level if ground.may_be_cloud else None
    return ground, None


def under_cloud(matched: Matched, level: float, ground: VerifiedGround, workers: Workers) -> Matched:
    """The pair on its clear ground alone, if the cloud that its bands have shown lies elsewhere in the reference."""
    matcher, points = matched.sample
    is_clear, is_found = points.levels[1] < level, np.isfinite(points.reference[0])
    parts = [(points.reference - points.placed)[:, is_found & each] for each in (is_clear, ~is_clear)]
    if min(each.shape[1] for each in parts) < LEAST_POINTS:
        return matched
    if np.hypot(*(np.median(parts[0], 1) - np.median(parts[1], 1))) < _NOTABLE_PX * matcher.pair.pixel_px:
        return matched
    if matched.fragments:
        clear = VerifiedGround(points.moving[:, is_clear], ground.side_px, ground.overlap)
        again = match_fragments(matched.scenes, matched.start, workers, ground=clear)
        matched = replace(again, is_all_ground=True) if again.fragments and again.fragments.sound_fit else matched
    return replace(matched, cloud_level=level)
