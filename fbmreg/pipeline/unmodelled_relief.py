"""Relief that the mapping lacks, as without a DEM, or where a DEM has no trees and buildings.

It moves points along the camera's lean alone. So where it is too fine for neighbours to share, it still shows: as
scatter along the lean that is not there across it.
"""

import math

import numpy as np

from fbmreg.cameras.rpc import on_map
from fbmreg.fitting.fit import MappingFit
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import jacobian
from fbmreg.scenes.scene import Scenes
from fbmreg.tiepoints import Status

_DOUBTED = 2  # standard errors of the excess, which chance gives too
# A fragment shows the mean of its relief. If neighbours share none of it, about half of the variance is averaged away,
# and more if the relief is finer still, which nothing in the tie points can show.
_AVERAGED = 2


def unresolved_variances(fit: MappingFit, moving: np.ndarray) -> np.ndarray | float:
    """At moving pixels (2, n), from relief within a pixel of the DEM or the raw image, which no fragment shows."""
    mapping = fit.mapping
    if (relief := mapping.relief) is None or relief.rays is None:
        return 0.0
    size = mapping.pixel_size(moving.mean(1))
    reference = mapping.forward(moving)
    raw_px, moving_px = (size, size) if relief.raw == "moving" else (1 / size, 1)
    side = min(max(relief.heights.dem_px, relief.heights.step, raw_px), fit.options.fragment_px * moving_px / 2)
    return _ray_leans(mapping, moving, reference) ** 2 * relief.heights.roughness(
        relief.mapped(moving, reference), side
    )


def filled_variances(mapping: Mapping, moving: np.ndarray, reach_px: float = 0) -> np.ndarray | float:
    """At moving pixels (2, n), from heights that the DEM lacks there, or within so many of those pixels."""
    if (relief := mapping.relief) is None or relief.is_idle or relief.heights.gaps is None:
        return 0.0
    mapped = relief.mapped(moving, mapping.forward(moving))
    size = mapping.pixel_size(moving.mean(1)) if relief.raw == "moving" else 1
    return leans_by_height(mapping, moving) ** 2 * relief.heights.filled_variances(mapped, reach_px * size)


def leans_by_height(mapping: Mapping, moving: np.ndarray) -> np.ndarray:
    """Where a mapping with relief puts moving pixels (2, n), less where it would if they lay a metre higher."""
    relief, reference = mapping.relief, mapping.forward(moving)
    assert relief is not None
    heights = relief.heights.at(relief.mapped(moving, reference))
    low, high = (relief.removed(moving, reference, heights + rise) for rise in (0, 1))
    return high[1] - low[1] - jacobian(mapping.smooth.forward, moving.mean(1)) @ (high[0] - low[0])


def unmodelled_variances(fit: MappingFit, scenes: Scenes) -> np.ndarray:
    """(2, 1): its mean variance on each axis, in square reference pixels. Zero where the lean is not known."""
    if not (fit.mapping.relief or scenes.moving.record.grid.rpc or scenes.reference.record.grid.rpc):
        return np.zeros((2, 1))
    points = fit.points[fit.points.inliers | (fit.points.status == Status.OUTLIER)]
    points = points[np.isfinite(points.residuals.sum(0) + points.variances.sum(0))]
    leans = _leans(fit, scenes, points.moving, points.reference)
    if leans is None or not (np.hypot(*leans) > 0).all():
        return np.zeros((2, 1))
    along = leans / np.hypot(*leans)
    across = along[::-1] * [[-1], [1]]
    choice = fit.choice
    # What neighbours share is counted already.
    residuals = points.residuals - (choice.field(points.moving) if choice.field and choice.name != "local" else 0)
    squares = [np.sum(residuals * each, 0) ** 2 for each in (along, across)]
    noises = [np.mean(np.einsum("an,nab,bn->n", each, points.covariance, each)) for each in (along, across)]
    # The calibration may have taken this very scatter for one axis's noise, so only the texture's own shape counts.
    factors = choice.factors.mean(1) ** 2
    ratio = noises[0] / noises[1] * np.mean(factors @ across**2) / np.mean(factors @ along**2)
    excess = squares[0] - ratio * squares[1]
    variance = max(excess.mean() - _DOUBTED * excess.std() / math.sqrt(len(excess)), 0)
    return _AVERAGED * variance * np.mean(along**2, 1, keepdims=True)


def _ray_leans(mapping: Mapping, moving: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """In reference pixels for each metre."""
    relief = mapping.relief
    assert relief is not None and relief.rays is not None
    leans = relief.rays.upwards(relief.mapped(moving, reference), relief.heights.mean)
    return leans if relief.raw == "moving" else jacobian(mapping.smooth.forward, moving.mean(1)) @ leans


def _leans(fit: MappingFit, scenes: Scenes, moving: np.ndarray, reference: np.ndarray) -> np.ndarray | None:
    """The direction in which height moves each of these points, in the reference."""
    relief = fit.mapping.relief
    middle = moving.mean(1)
    if relief and relief.rays:
        return _ray_leans(fit.mapping, moving, reference)
    ours, theirs = scenes.moving.record.grid, scenes.reference.record.grid
    if relief or ours.to_lon_lat(middle) is None or theirs.to_lon_lat(reference.mean(1)) is None:
        return None
    lean = np.zeros(2)
    if rpc := ours.rpc:
        lean += on_map(rpc, middle, rpc.height_off + 1, theirs) - on_map(rpc, middle, rpc.height_off, theirs)
    if rpc := theirs.rpc:
        ground = rpc.locate(reference.mean(1), rpc.height_off)
        lean += rpc.project(ground, rpc.height_off + 1) - rpc.project(ground, rpc.height_off)
    return np.broadcast_to(lean[:, None], moving.shape)
