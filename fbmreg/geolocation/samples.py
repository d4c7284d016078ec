"""The finest measurements of a pair, each by itself. A profile averages them along its own lines, and in no window."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from fbmreg.fitting.calibration import GATE, MEDIAN_Q
from fbmreg.geometry.coverage import spread_over
from fbmreg.geometry.pixels import Box
from fbmreg.pipeline.claim import Claim
from fbmreg.pipeline.dense import DenseField
from fbmreg.pipeline.striped_field import MOST_SEARCHED
from fbmreg.tracking.in_place import response

_PATCH = 48  # blocks a side, on which the response is measured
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


def samples_of(claim: Claim, most: int) -> tuple[Samples, float]:
    """At most so many, of all ground but cloud, or of all that `stable` allows; and one's side in reference pixels."""
    still, flow = claim.still, claim.displacements.flow
    is_wanted = still.parts.is_still if still.measured.settings.stable else ~still.parts.is_cloud
    if dense := still.measured.dense:
        samples, side_px = _of_blocks(claim, dense, is_wanted, most), flow.step[0]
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
    is_one_step = blocks.is_one_step.take(flat)
    if is_one_step.any():
        gains = 1 / _response(dense, cells[:, is_one_step])[:, None]
        smooth_misses += is_one_step * (gains - 1) * field
        field, own = (np.where(is_one_step, gains * each, each) for each in (field, own))
    along_cols, mixed, along_rows = taken(blocks.information)
    weights = (along_cols * along_rows - mixed**2).clip(1e-12) / np.array([along_rows, along_cols]).clip(1e-6)
    if len(flat):
        distances = np.sum(own**2 * weights, 0)
        weights = np.minimum(weights, np.quantile(weights[:, ::7], _STRONGEST))
        # Only blunders are dropped. Weights that fell off gently would draw quick jitter towards the smooth field.
        weights *= (distances < GATE * np.median(distances[::7]) / MEDIAN_Q) + 1e-9
    moving = dense.mapping.inverse(reference + field)
    return Samples(moving, reference + smooth_misses, smooth_misses + own, smooth_misses, weights)


def _response(dense: DenseField, cells: np.ndarray) -> np.ndarray:
    """(2,): that of these cells (2, n) to a displacement of their usual size, from the patch that has most of them."""
    whole, some = dense.tracker.blocks, cells[:, :: 1 + cells.shape[1] // MOST_SEARCHED]
    patches, counts = np.unique(some[::-1] // _PATCH, axis=1, return_counts=True)
    corner = whole.corner + _PATCH * patches[:, counts.argmax()]
    box = Box.around(np.column_stack([corner, corner + _PATCH])).within(whole)
    size_px = float(np.clip(np.sqrt(2 * np.mean(dense.blocks.field[:2, *some] ** 2, 1).max()), 0.1, 0.5))
    return np.clip(response(dense.tracker, dense.blocks, box, size_px), 1 / 2, 2)
