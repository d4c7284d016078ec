"""The finest measurements of a pair, each by itself. A profile averages them along its own lines, and in no window."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from fbmreg.fitting.calibration import GATE, MEDIAN_Q
from fbmreg.geometry.coverage import spread_over
from fbmreg.pipeline.claim import Claim
from fbmreg.pipeline.dense import DenseField
from fbmreg.tracking.tile import BlockField

_STRONGEST = 0.8  # the quantile of the weights that none may exceed, as a sharp edge is no surer for being sharp


@dataclass(frozen=True)
class Samples:
    """Pieces of ground. Every array is shaped (2, n), and all but the first are in reference pixels.

    Attributes:
        moving: Their pixels in the product.
        mapped: Where the fitted mapping puts them.
        misses: That, less where each was measured to be.
        smooth_misses: The same, as the ground around it shows it.
        weights: Of the misses, on each axis. Only their ratios count.
    """

    moving: np.ndarray
    mapped: np.ndarray
    misses: np.ndarray
    smooth_misses: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return self.moving.shape[1]

    def __getitem__(self, which: np.ndarray) -> Samples:
        if which.dtype == bool and which.all():
            return self
        return Samples(*(getattr(self, each.name)[:, which] for each in fields(self)))


def samples_of(claim: Claim, most: int, blocks: BlockField | None = None) -> tuple[Samples, float]:
    """At most so many, of all ground but cloud, or of all that `stable` allows; and one's side in reference pixels.

    `blocks` stand in for those of the claim's dense field.
    """
    still, flow = claim.still, claim.displacements.flow
    is_wanted = still.parts.is_still if still.measured.settings.stable else ~still.parts.is_cloud
    if dense := still.measured.dense:
        samples, side_px = (
            _of_blocks(claim, replace(dense, blocks=blocks or dense.blocks), is_wanted, most),
            flow.step[0],
        )
    else:
        points = claim.points[claim.points.inliers | claim.points.moved]
        points = points[is_wanted[*flow.cells(points.reference)] | points.inliers]
        mapped = claim.fit.mapping.forward(points.moving)
        misses = mapped - points.reference
        samples = Samples(points.moving, mapped, misses, misses, 1 / points.variances)
        side_px = claim.fit.options.fragment_px * claim.fit.mapping.pixel_size(points.moving.mean(1))
    return samples[np.isfinite(samples.moving + samples.misses + samples.weights).all(0)], side_px


def _of_blocks(claim: Claim, dense: DenseField, is_wanted: np.ndarray, most: int) -> Samples:
    blocks, flow = dense.blocks, claim.displacements.flow
    cells = spread_over(is_wanted & blocks.is_measured & (blocks.trust > 1 / 2), most)
    flat = np.ravel_multi_index(tuple(cells), is_wanted.shape)

    def taken(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1).take(flat, 1).astype(float)

    factor, reference = dense.tracker.reference.factor, flow.pixels(cells[::-1])
    field, smooth_misses = taken(blocks.field[:2]) * factor, taken(flow.values)
    own = taken(blocks.displacement) * factor - field
    along_cols, mixed, along_rows = taken(blocks.information)
    weights = (along_cols * along_rows - mixed**2).clip(1e-12) / np.array([along_rows, along_cols]).clip(1e-6)
    if len(flat):
        distances = np.sum(own**2 * weights, 0)
        weights = np.minimum(weights, np.quantile(weights[:, ::7], _STRONGEST))
        # Only blunders are dropped. Weights that fell off gently would draw quick jitter towards the smooth field.
        weights *= (distances < GATE * np.median(distances[::7]) / MEDIAN_Q) + 1e-9
    moving = dense.mapping.inverse(reference + field)
    return Samples(moving, reference + smooth_misses, smooth_misses + own, smooth_misses, weights)
