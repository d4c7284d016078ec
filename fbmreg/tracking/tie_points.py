"""Tie points from the tracked blocks. They fit ground of any shape, however thin."""

import math
from dataclasses import replace

import numpy as np

from fbmreg.field.score import BLOCK
from fbmreg.geometry.coverage import spread_over
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.tiepoints import Status, TiePoints
from fbmreg.tracking.errors import CellStatus
from fbmreg.tracking.tile import BlockField
from fbmreg.tracking.tracker import Tracker

_SQUARE = 4  # blocks a side that make one tie point, which is about a fragment's size


def tie_points(tracker: Tracker, blocks: BlockField, is_still: np.ndarray, datum: Mapping, most: int) -> TiePoints:
    """One for each square of a fragment's size, from the blocks' own evidence.

    Args:
        tracker: What matched the blocks.
        blocks: Their evidence.
        is_still: (rows, cols). A square that holds still blocks is an inlier, and rests on those alone.
        datum: A mapping that nearly fits them.
        most: The most inliers, and the most other points.
    """
    status = blocks.status
    is_measured = (status == CellStatus.MEASURED) & (blocks.trust > 0)
    still, measured, seen = (
        _counts(each) >= _SQUARE / 2 for each in (is_still & is_measured, is_measured, status != CellStatus.NO_DATA)
    )
    thinning = max(still.sum() / most, 1)
    others = seen & ~still
    squares = np.concatenate(
        [spread_over(still, most), spread_over(others, min(most, math.ceil(others.sum() / thinning)))], 1
    )
    is_inlier, is_matched = still[*squares], measured[*squares]

    inside = squares[..., None] * _SQUARE + np.indices((_SQUARE, _SQUARE)).reshape(2, 1, -1)
    at = np.minimum(inside, np.reshape(status.shape, (2, 1, 1)) - 1)
    is_used = (at == inside).all(0) & is_measured[*at] & (is_still[*at] | ~is_inlier[:, None])
    weights = is_used * blocks.trust[*at].astype(float)
    moving, reference = _matches(tracker, at[::-1], blocks.displacement[:, *at])
    first, mixed, second = blocks.information[:, *at].astype(float) * is_used
    information = np.moveaxis(np.array([[first, mixed], [mixed, second]]), (0, 1), (2, 3))
    covariance = np.linalg.inv(information.sum(1) + 1e-6 * np.eye(2))
    misses = np.nan_to_num(reference - datum.forward(moving))
    shift = np.einsum("nab,nkbc,cnk->an", covariance, information, misses)

    # The model of pixel locking takes a fragment's middle to be that of a pixel.
    view = tracker.moving
    centre = np.sum(np.nan_to_num(moving) * (weights + 1e-9), -1) / np.sum(weights + 1e-9, -1)
    middles = view.to_image(np.floor(view.from_image(centre)) + 0.5)
    correlation = np.sum(blocks.correlation[*at] * weights, -1) / np.sum(weights + 1e-9, -1) * (tracker.sign or 1)
    statuses = np.full(len(is_inlier), Status.UNCORRELATED, object)
    statuses[_counts(status == CellStatus.NO_TEXTURE)[*squares] > _SQUARE**2 / 2] = Status.NO_TEXTURE
    statuses[is_matched], statuses[is_inlier] = Status.MOVED, Status.INLIER
    points = TiePoints.at(
        middles,
        placed=datum.placement(middles),
        reference=np.where(is_matched, datum.forward(middles) + shift, np.nan),
        covariance=np.where(is_matched[:, None, None], covariance * tracker.reference.factor**2, np.nan),
        status=statuses,
        clusters=np.unique(squares // 3, axis=1, return_inverse=True)[1],
        correlation=np.where(is_matched, correlation, np.nan),
    )
    return replace(points, coherence=_coherence(tracker, datum, middles))


def _matches(tracker: Tracker, blocks: np.ndarray, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middles of blocks (2, ...) in the moving image's and in the reference's own pixels."""
    pixels = tracker.to_pixels(blocks + 0.5)
    return tracker.moving.to_image(tracker.to_moving(pixels + displacement)), tracker.reference.to_image(pixels)


def _coherence(tracker: Tracker, mapping: Mapping, middles: np.ndarray) -> np.ndarray:
    offsets = (centres(Box(0, 0, 3, 3)).reshape(2, 1, -1) - 1.5) * (BLOCK + 1) * tracker.moving.factor
    steps = mapping.level.forward(middles[..., None] + offsets) - mapping.level.forward(middles)[..., None]
    return np.cos(2 * np.pi * steps / tracker.reference.factor).mean(-1)


def _counts(blocks: np.ndarray) -> np.ndarray:
    """How many of these lie in each square."""
    padded = np.pad(blocks, [(0, -side % _SQUARE) for side in blocks.shape])
    return padded.reshape(-1, _SQUARE, padded.shape[1] // _SQUARE, _SQUARE).sum((1, 3))
