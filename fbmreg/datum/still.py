"""A field of displacements with its datum: which cells are still, and which a mapping must not follow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fbmreg.datum.choice import Datum, choose_datum
from fbmreg.datum.cloud import Brightness, drifted_cloud
from fbmreg.datum.displacements import Displacements
from fbmreg.datum.ground import lying_apart
from fbmreg.datum.headers import Headers, NoHeaders
from fbmreg.datum.layers import FITTED, FRINGE
from fbmreg.fitting.calibration import APART_PX, LEAST_POINTS
from fbmreg.geometry.filters.masks import grown, piece_sums
from fbmreg.tiepoints import Status, TiePoints

_NODES = 3000  # that the layers are found in
_EDGED = 2 / 3  # of a piece that has an edge, at least this share lies well apart; less of a gentle bump does


@dataclass(frozen=True)
class Segmented:
    """Masks are shaped (rows, cols), as the field's cells are.

    Attributes:
        datum: None where there is no choice to make, or too little ground was measured to make one.
        displacements: From the datum's mapping.
        is_still: The cells that lie on the datum, and touch none that lie well apart.
        has_moved: Those that lie well apart, in pieces that are beyond doubt.
        is_cloud: Those under cloud that drifted, and at its edge.
    """

    datum: Datum | None
    displacements: Displacements
    is_still: np.ndarray
    has_moved: np.ndarray
    is_cloud: np.ndarray

    @classmethod
    def without_datum(cls, displacements: Displacements, is_still: np.ndarray) -> Segmented:
        nothing = np.zeros_like(is_still)
        return cls(None, displacements, is_still & displacements.is_measured, nothing, nothing)

    def left_out(self, may_be_distorted: bool) -> np.ndarray:
        """Cloud, and moved ground with its margins. Where the images may be distorted, that must have an edge."""
        if self.datum is None or not self.has_moved.any():
            return self.is_cloud
        lengths, near_px = self.displacements.lengths, FITTED * self.datum.layer.tolerance_px
        is_off, is_apart = lengths > near_px, self.has_moved & (lengths > APART_PX * self.displacements.pixel_px)
        least = _EDGED * piece_sums(is_off, is_off) if may_be_distorted else 0
        return self.is_cloud | (piece_sums(is_off, is_apart) > least)


def segment(
    displacements: Displacements,
    may_be_still: np.ndarray,
    rng: np.random.Generator,
    *,
    may_be_distorted: bool,
    headers_over: Callable[[TiePoints], Headers] = lambda _: NoHeaders(),
    brightness: Brightness | None = None,
) -> Segmented:
    """Choose the datum of a field, and give each cell to it, to ground that lies apart, or to cloud.

    Args:
        displacements: From a mapping that fits much of the ground, which may be ice.
        may_be_still: (rows, cols): the cells that have a value, or those of them that the user marked.
        rng: Draws RANSAC's samples.
        may_be_distorted: As for `choose_datum`.
        headers_over: Gives what is known of the headers' errors, over the ground of some points.
        brightness: Of the two images, if they may show the same cloud.
    """
    mapping, pixel_px = displacements.mapping, displacements.pixel_px
    nodes = displacements.nodes(may_be_still, _NODES)
    if np.sum(nodes.status != Status.OUTLIER) < LEAST_POINTS:
        return Segmented.without_datum(displacements, np.zeros_like(may_be_still))
    is_off = np.hypot(*(nodes.reference - mapping.forward(nodes.moving))) > APART_PX * pixel_px
    if brightness and is_off.sum() >= LEAST_POINTS:  # only then can there be a second layer
        nodes = replace(nodes, levels=brightness(nodes.reference, nodes.moving))
    placed, reference = mapping.sides(nodes.moving, nodes.reference)
    nodes = replace(nodes, placed=placed, reference=reference)
    datum = choose_datum(nodes, mapping.correction, headers_over(nodes), pixel_px, rng, may_be_distorted)

    displacements = displacements.from_mapping(mapping.corrected(datum.layer.correction))
    misses, tolerance_px = displacements.lengths, datum.layer.tolerance_px
    may_be_still = may_be_still & displacements.is_measured
    is_beside_edge = grown(may_be_still & (misses > FRINGE * tolerance_px), 1)
    is_still = may_be_still & (misses < FITTED * tolerance_px) & ~is_beside_edge
    has_moved = lying_apart(displacements, max(FITTED * tolerance_px, APART_PX * pixel_px))
    is_cloud = np.zeros_like(has_moved)
    if brightness and has_moved.any():
        is_cloud = drifted_cloud(displacements, has_moved, is_still, brightness)
    return Segmented(datum, displacements, is_still, has_moved, is_cloud)
