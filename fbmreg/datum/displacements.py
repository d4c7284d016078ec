"""The one kind of measurement that a datum is chosen from: displacements on a lattice, with their variances."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.spatial import cKDTree

from fbmreg.fitting.neighbours import NEIGHBOURS
from fbmreg.geometry.coverage import spread_over
from fbmreg.geometry.filters.masks import grown, nearest_filled
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform, along, centres
from fbmreg.tiepoints import Status, TiePoints

MOST_NODES = 250_000  # at which what changes slowly over the scene is worked out
_SMOOTH_NODES = 10_000  # the same for mappings that have neither a field nor relief
_CELLS_A_POINT = 9  # of a field that is made of tie points


@dataclass(frozen=True)
class Displacements:
    """The ground of a reference pixel x lies at `mapping.inverse(x + flow(x))`. Lengths are in reference pixels.

    Each node of the flow is the middle of a square cell.

    Attributes:
        mapping: From moving to reference pixels.
        flow: With values shaped (2, rows, cols).
        variances: (2, rows, cols): of those values.
        is_measured: (rows, cols): the cells whose values can be relied on.
        has_value: Those, and the cells that have only a rough one.
        sharpness: (rows, cols), at most 1: how far each cell matched by its own fine detail.
        correlation: (rows, cols): of the two images' detail, where each cell matched.
        pixel_px: The side of the coarser image's pixel.
    """

    mapping: Mapping
    flow: Flow
    variances: np.ndarray
    is_measured: np.ndarray
    has_value: np.ndarray
    sharpness: np.ndarray
    correlation: np.ndarray
    pixel_px: float

    @classmethod
    def of_tie_points(cls, points: TiePoints, mapping: Mapping, pixel_px: float = 1) -> Displacements:
        """A thin field, in which each cell has the value of its nearest tie point. Those that failed leave gaps."""
        is_matched = points.inliers | points.moved
        mapped = mapping.forward(points.moving)
        positions = np.nan_to_num(np.where(is_matched, points.reference, mapped))
        tree = cKDTree(positions.T)
        # Fragments lie in clusters of nine, and one speaks for the ground as far as the next cluster.
        reach_px = float(np.median(tree.query(positions.T, [min(NEIGHBOURS + 3, len(points))])[0]))
        box = Box.around(positions, reach_px / 2 + 1)
        side = math.sqrt(box.area / len(points) / _CELLS_A_POINT)
        middles = centres(Box.of(tuple(math.ceil(each / side) for each in box.shape))) * side
        middles += along(box.corner, middles)
        distances, nearest = tree.query(np.moveaxis(middles, 0, -1))
        flow = Flow(tuple(middles[:, 0, 0]), (side, side), (mapped - positions).astype(np.float32)[:, nearest])
        variances = points.variances.astype(np.float32)[:, nearest]
        is_measured = is_matched[nearest] & (distances <= reach_px)
        full = np.ones(nearest.shape)  # a fragment's own error allows for a poor match
        return cls(mapping, flow, variances, is_measured, is_measured, full, full, pixel_px)

    @property
    def lengths(self) -> np.ndarray:
        """(rows, cols): of the displacements; zero where there is none."""
        return np.where(self.has_value, cv2.magnitude(*self.flow.values), np.float32(0))

    def moves_like(self, cells: np.ndarray) -> np.ndarray:
        """(rows, cols): where the displacement is the median one of these cells (rows, cols), to half its length."""
        values = self.flow.values
        usual = np.median(values[:, cells], 1)
        return np.hypot(values[0] - usual[0], values[1] - usual[1]) < np.hypot(*usual) / 2

    def filled_by(self, points: TiePoints, side_px: float, is_gap: np.ndarray) -> Displacements:
        """With tie points' displacements in some cells (rows, cols), over a fragment of this side around each."""
        if not len(points):
            return self
        owners = np.full(self.has_value.shape, -1, np.int32)
        owners[*self.flow.cells(points.reference)] = np.arange(len(points))
        is_filled = grown(owners >= 0, round(side_px / 2 / self.flow.step[0])) & is_gap
        owners = nearest_filled(owners, owners >= 0)[is_filled]
        values, variances, sharpness, correlation = (
            each.copy() for each in (self.flow.values, self.variances, self.sharpness, self.correlation)
        )
        values[:, is_filled] = (self.mapping.forward(points.moving) - points.reference)[:, owners]
        variances[:, is_filled] = points.variances[:, owners]
        sharpness[is_filled] = correlation[is_filled] = 1  # a fragment's own error allows for a poor match
        flow, has_value = replace(self.flow, values=values), self.has_value | is_filled
        return replace(
            self, flow=flow, variances=variances, has_value=has_value, sharpness=sharpness, correlation=correlation
        )

    def nodes(self, wanted: np.ndarray, most: int) -> TiePoints:
        """At most so many of the wanted cells (rows, cols), evenly spread, as matches between the two images.

        Their covariance is the field's, and more where it is steep, as a value there holds for no piece of ground.
        Those with only a rough value are outliers.
        """
        cells = spread_over(wanted, most)
        values, last = self.flow.values, np.reshape(wanted.shape, (2, 1)) - 1
        variances = self.variances[:, *cells].astype(float)
        for step in np.eye(2, dtype=int)[..., None]:
            after, before = (values[:, *np.clip(cells + sign * step, 0, last)] for sign in (1, -1))
            variances += np.nan_to_num((after - before) / 2) ** 2 / 12
        reference = self.flow.pixels(cells[::-1])
        moving = self.mapping.inverse(reference + values[:, *cells])
        points = TiePoints.at(moving, reference=reference, covariance=variances.T[..., None] * np.eye(2))
        return points.with_status(~self.is_measured[*cells], Status.OUTLIER)[np.isfinite(moving[0])]

    def from_mapping(self, mapping: Mapping) -> Displacements:
        """The same matches, as they lie from another mapping."""
        change = change_between(self.mapping, mapping, self.flow.box, self.flow.step[0])
        changes, values = change.values.astype(np.float32), self.flow.values.copy()
        whole = Box.of(self.is_measured.shape)
        first, scale = change.nodes(np.array(self.flow.origin)), self.flow.step[0] / change.step[0]
        for box in whole.tiles(256, 1024):
            part = values[:, *box.slices_in(whole)]
            cols, rows = part / np.float32(change.step[0])
            cols += first[0] + scale * np.arange(box.left, box.right)
            rows += first[1] + scale * np.arange(box.top, box.bottom)[:, None]
            part += [cv2.remap(each, cols, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE) for each in changes]
        return replace(self, mapping=mapping, flow=replace(self.flow, values=values))

    def at_cells(self, function: Transform, most: int) -> np.ndarray:
        """(rows, cols): a function of moving pixels (2, n) that changes slowly, from at most so many of its values."""
        rows, cols = self.is_measured.shape
        thinning = math.ceil(math.sqrt(rows * cols / most))
        sparse = centres(Box.of((math.ceil(rows / thinning), math.ceil(cols / thinning)))) * thinning - 0.5
        moving = np.nan_to_num(self.mapping.inverse(self.flow.pixels(sparse)))
        values = function(moving.reshape(2, -1)).reshape(sparse.shape[1:]).astype(np.float32)
        return values.repeat(thinning, 0).repeat(thinning, 1)[:rows, :cols]


def change_between(old: Mapping, new: Mapping, region: Box, cell_px: float) -> Flow:
    """From where one mapping puts a moving pixel to where another does, as a function of the first of those places.

    Args:
        old: The first mapping.
        new: The second.
        region: The reference pixels that are needed. Ground may flow out of them, so it reaches a little farther.
        cell_px: The side of a cell. Nodes lie at least two cells apart.
    """
    is_smooth = math.isinf(min(old.smooth_px, new.smooth_px))
    step = max(math.sqrt(region.area / (_SMOOTH_NODES if is_smooth else MOST_NODES)), 2 * cell_px)
    nodes = centres(Box.of(tuple(math.ceil(side / step) for side in region.shape)).grown(NEIGHBOURS)) * step
    nodes += along(region.corner, nodes)
    values = new.forward(old.inverse(nodes)) - nodes
    return Flow(tuple(nodes[:, 0, 0]), (step, step), nearest_filled(values, np.isfinite(values[0])))
